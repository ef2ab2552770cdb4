"""Commands that talk to a model, or set up a program that does."""
