"""Numbers read from paths, each with a bracket that surely contains the true value."""
