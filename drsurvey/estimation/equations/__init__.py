"""The algebra of estimating equations, and the rows that they sum over."""
