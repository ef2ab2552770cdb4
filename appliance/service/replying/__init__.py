"""The path from a conversation to its reply."""
