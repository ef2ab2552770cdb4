"""The tools that make, edit and look at media."""
