"""The Open Responses dialect."""
