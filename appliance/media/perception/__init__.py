"""Finds objects in pictures and clips, on ONNX Runtime."""
