"""Loopback servers that stand for other programs."""
