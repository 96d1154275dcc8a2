"""Running paths whose inputs differ: in groups of equal rows, or each with a course of its own."""
