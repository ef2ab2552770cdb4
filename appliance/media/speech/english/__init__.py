"""Rewrites what espeak-ng would misread in English. It reads plain numbers and ordinals well."""
