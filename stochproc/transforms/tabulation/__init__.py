"""The numerical Lamperti transform: from a process's two functions to a table of cells.

`chart` puts the parts together, in this order:

- `coefficients` calls the user's functions, and `sampling` says where a run needs them.
- `unit_map` integrates ``1 / diffusion``: over `panels`, and by `approach` beside an end.
- `zones` fits the stretch beside an end at a finite z, and `ends` says what a path does there.
- `table` fits the cells between as paths need them, and `interfaces` marks their edges.
- `comparisons` checks a user's transform, and notices a change to the process.
"""
