"""Choosing the penalties: regularisation paths, and leave-one-out and K-fold cross-validation."""
