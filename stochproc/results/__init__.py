"""The numbers that a run gives back. They know nothing of how paths are drawn."""
