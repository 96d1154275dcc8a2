"""What is simulated: coefficients, domains and closed-form laws."""
