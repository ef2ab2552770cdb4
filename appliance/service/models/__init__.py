"""Which models answer, and when they are fetched, loaded and unloaded."""
