"""Keeps the state of prompts after their slots are gone: in RAM, and on disk."""
