"""One column of a user's frame: its type, levels and codes for missing, and queries."""
