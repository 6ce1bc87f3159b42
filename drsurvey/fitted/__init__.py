"""Fitting: from a study and its specification to the solution, its variance and diagnostics."""
