"""Loading models, keeping them loaded, and tuning them."""
