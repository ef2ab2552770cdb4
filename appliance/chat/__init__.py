"""Conversations in, typed events out."""
