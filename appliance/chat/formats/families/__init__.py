"""The reply format of each family of models."""
