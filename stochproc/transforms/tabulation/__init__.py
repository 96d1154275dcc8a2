"""The numerical Lamperti transform: from a process's two functions to a table of cells.

`atlas` puts the parts together, in this order:

- `sampling` calls the user's functions and says where; `approach` grades the way to each end.
- `unit_map` integrates ``1 / diffusion`` over the whole domain, and `tails` up to a singular end.
- `zones` fits the stretch beside each end at a finite z, and `classification` says what happens there.
- `plain` fits the cells between, as `table` asks for them.

`refinement` decides when a piece is good enough, and `defects` says why one never is.
"""
