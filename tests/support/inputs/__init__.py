"""Requests and files such as users bring."""
