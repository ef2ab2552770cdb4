"""From generated tokens to the events of a reply."""
