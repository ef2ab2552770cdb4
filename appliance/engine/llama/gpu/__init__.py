"""Finding, choosing and checking the devices that llama.cpp computes on."""
