"""ggml's back ends, and the devices that they offer."""
