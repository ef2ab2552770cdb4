"""What a reply may need beyond the plain path. Each is skipped when unused."""
