"""What several dialects share in reading a request and writing a reply."""
