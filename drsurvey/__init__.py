"""Doubly robust population treatment effects from a sample and a survey."""
