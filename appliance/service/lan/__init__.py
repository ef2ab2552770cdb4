"""Reaching the server from other machines."""
