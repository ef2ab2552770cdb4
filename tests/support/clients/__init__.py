"""Real programs that use the server."""
