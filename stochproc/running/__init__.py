"""Running a scheme: arguments, limits, the loop over blocks, workers and progress.

A call checks its `arguments`, and `jobs` sorts its paths into groups that share a `schedule` of
courses. `workers` shares them out, and `loop` advances them a block at a time, and notes their
`outcomes`. The blocks are kept by `storing`, or read by `measuring`. For `expect`, `expecting`
chooses how many paths to run, and `averaging` takes the mean of their `payoffs`.
"""
