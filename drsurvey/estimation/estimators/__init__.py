"""Each estimator, as a definition in that algebra."""
