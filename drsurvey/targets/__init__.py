"""Targets that are made, not given as rows: a published table, and a trimmed population."""
