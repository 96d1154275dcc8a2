"""Call a user's function of one variable, fit polynomials to it, and find its breaks."""
