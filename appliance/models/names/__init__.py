"""Names that are not quite ids: pasted ones, and similar ones."""
