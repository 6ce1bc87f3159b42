"""Worked examples. A regular package, lest an installed one of this name win."""
