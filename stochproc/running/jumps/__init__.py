"""Running a process with jumps."""
