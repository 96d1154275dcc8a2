"""Controls: quantities of mean zero that `expect` subtracts from a payoff to cut its variance."""
