"""Reading the user's data sets: columns, levels, expressions, queries and formulas."""
