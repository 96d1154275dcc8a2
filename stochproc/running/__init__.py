"""Running a scheme: arguments, limits, the loop over blocks, workers and progress."""
