"""Benchmark scripts. This is a regular package so that no installed `benchmarks` shadows it."""
