"""Models for tests: trained ones, and random ones of real shape."""
