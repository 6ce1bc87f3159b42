"""The two data sets, joined and checked."""
