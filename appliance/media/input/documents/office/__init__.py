"""Office documents. The anydoc library parses them, once what it would pass over has been made plain text."""
