"""The terminal app: an HTTP client of the API, nothing more."""
