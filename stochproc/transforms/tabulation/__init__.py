"""The numerical Lamperti transform: from a process's two functions to a table of cells.

`atlas` puts the parts together, in this order:

- `sampling` calls the user's functions and says where; `approach` grades the way to each end.
- `unit_map` integrates ``1 / diffusion``, over `panels` and, beside a singular end, `tails`.
- `zones` fits the stretch beside an end at a finite z; `classification` says what an end does.
- `distant` deals with paths that run off toward an end at an infinite z.
- `plain` fits the cells between, as `table` asks for them. `supplied` checks a user's transform.

`refinement` decides when a piece is good enough, and `defects` says why one never is.
"""
