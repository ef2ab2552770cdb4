"""Reading text and documents."""
