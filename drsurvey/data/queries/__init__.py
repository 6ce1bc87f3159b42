"""Queries: their syntax, their truth in each row, and the text of them that is saved."""
