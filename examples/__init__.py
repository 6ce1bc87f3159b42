"""Worked examples. This is a regular package so that no installed `examples` shadows it."""
