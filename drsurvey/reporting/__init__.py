"""Labels return here: summaries, diagnostics, plots and saved fits."""
