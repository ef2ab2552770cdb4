"""Continuous batching: what each step decodes, and what each sequence holds."""
