"""Saved fits. docs/saved-fits.md describes the format, which every later release must read."""
