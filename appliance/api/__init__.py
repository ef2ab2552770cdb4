"""The HTTP API. Wire types end here."""
