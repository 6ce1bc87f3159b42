"""Where input enters: formulas and frames, or arrays, become one checked design matrix."""
