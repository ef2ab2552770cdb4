"""The owner's routes, which the terminal app is built on."""
