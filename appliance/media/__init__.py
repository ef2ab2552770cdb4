"""Pictures, sound and video: reading them, keeping them, editing them and making them."""
