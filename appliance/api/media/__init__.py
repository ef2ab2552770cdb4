"""Routes that make, analyse and serve media."""
