"""Scripts that measure the package. A regular package, lest an installed one of this name win."""
