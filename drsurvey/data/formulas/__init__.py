"""From a formula to a design matrix, and the recipe that builds it from new data."""
