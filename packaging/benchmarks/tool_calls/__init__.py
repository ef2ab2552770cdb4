"""Whose calls are right more often, on public sets and a trained model."""
