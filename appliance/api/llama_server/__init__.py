"""The routes that only llama.cpp's own server has."""
