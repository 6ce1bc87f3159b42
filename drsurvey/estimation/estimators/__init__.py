"""The estimators, each defined by its means and the estimating equations of its nuisance models."""
