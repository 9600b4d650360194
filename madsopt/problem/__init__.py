"""The vocabulary that every other package shares: variables, outputs, evaluations and answers."""
