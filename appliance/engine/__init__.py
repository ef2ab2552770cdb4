"""Turns prompts into tokens, many requests at a time."""
