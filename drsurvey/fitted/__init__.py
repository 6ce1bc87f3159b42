"""A study joined with its solution, and the record of it that has no rows."""
