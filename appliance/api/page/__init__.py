"""The chat page for browsers: its files, and the Markdown that it shows."""
