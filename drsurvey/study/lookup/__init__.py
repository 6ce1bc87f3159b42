"""What a name refers to: a column of the frames, a term of the model, or values by row."""
