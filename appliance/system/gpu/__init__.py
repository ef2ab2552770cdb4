"""What drivers say of a graphics card."""
