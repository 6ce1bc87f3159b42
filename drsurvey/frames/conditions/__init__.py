"""The truth of a query in each row: true, false or unknown."""
