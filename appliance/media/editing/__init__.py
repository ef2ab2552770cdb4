"""Cuts, joins and captions video, with no model."""
