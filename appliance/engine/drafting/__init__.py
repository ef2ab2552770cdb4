"""Guesses several tokens ahead, for the model to check in one step."""
