"""Turns words and their places on a page into text, for PDFs and for OCR alike."""
