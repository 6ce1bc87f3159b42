"""Right-censored times: Cox models of their hazards, and the augmented IPCW pseudo-outcome."""
