"""How far a fit can be trusted: bounds on hidden causes, and a test against the survey."""
