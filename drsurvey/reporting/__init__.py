"""What all output shares: tables, number formats, figure style, and the summary of a fit."""
