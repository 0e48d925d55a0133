"""Measurements of speed, memory and statistical behaviour. Run them with `python -m benchmarks`."""
