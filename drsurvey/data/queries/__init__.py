"""Queries that select a subpopulation: parsing, evaluation, and redaction for saved fits."""
