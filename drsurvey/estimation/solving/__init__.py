"""Solving the penalised estimating equations at given penalties."""
