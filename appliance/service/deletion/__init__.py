"""Deleting every copy of what a user removes."""
