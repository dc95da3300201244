"""Timings and long studies. Run each from the project's root: python -m benchmarks.<name>."""
