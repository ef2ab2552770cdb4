"""Benchmarks of what the server does besides generating tokens."""
