"""The input stage: from the user's data sets and arguments to a checked `Study`.

It makes one pass. `from_formula` or `from_arrays` resolves the names and applies `subset`. Then
`assemble` selects the complete rows, reads the columns, and expands the terms.
"""
