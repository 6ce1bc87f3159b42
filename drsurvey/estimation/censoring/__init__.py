"""Censored times: models of their hazards, and the outcome that stands in for them."""
