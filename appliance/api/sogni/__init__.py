"""Sogni's routes for workflows, templates, chat runs and replay records."""
