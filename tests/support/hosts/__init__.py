"""Machines, networks and devices of a test's own."""
