"""Appliance: a private AI server in one executable."""

__version__ = "0.1.0"
