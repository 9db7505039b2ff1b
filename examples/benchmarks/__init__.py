"""Benchmarks against rival solvers; run with ``python -m examples.benchmarks``."""
