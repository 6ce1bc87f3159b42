"""Outcomes as records hold them: censored, counted over time, aggregated or missing."""
