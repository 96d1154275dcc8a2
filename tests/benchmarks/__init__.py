"""Speed, memory and bias, each against a baseline in the same run."""
