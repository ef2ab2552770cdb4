"""Reads the text in pictures, for models that cannot see."""
