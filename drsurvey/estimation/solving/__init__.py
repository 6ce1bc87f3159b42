"""Penalised equations at given penalties."""
