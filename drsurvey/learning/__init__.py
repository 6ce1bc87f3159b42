"""Machine-learned terms: cross-fitted predictions that become columns of the design matrix."""
