"""Named checks on a process, to run before trusting a new class."""
