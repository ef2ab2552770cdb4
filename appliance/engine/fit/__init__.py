"""Decides where a model goes, from its tensors and the free memory. Plain arithmetic: no llama.cpp."""
