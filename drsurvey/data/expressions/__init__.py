"""The analysis and evaluation of a Python expression on columns, for formula terms and queries."""
