"""What the server is doing, for its owner."""
