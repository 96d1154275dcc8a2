"""What every layer uses: checks on arguments, and names for arrays."""
