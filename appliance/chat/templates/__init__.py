"""What a model's own template can do, and how messages are put into it."""
