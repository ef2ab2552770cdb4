"""What this PC has, and how fast it is."""
