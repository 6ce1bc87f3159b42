"""Sensitivity analysis for unmeasured confounding and unmeasured selection into the sample."""
