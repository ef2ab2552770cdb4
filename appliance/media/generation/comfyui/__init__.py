"""The back end that drives a ComfyUI."""
