"""Grammars that hold a model to a schema, compiled by llguidance."""
