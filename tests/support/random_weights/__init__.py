"""Models of real architectures that are made on the spot."""
