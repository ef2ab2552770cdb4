"""Searching the web and reading a link."""
