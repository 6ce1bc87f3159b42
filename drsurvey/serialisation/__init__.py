"""Plain values, arrays and data frames as a file holds them, with checks on what is read."""
