"""Benchmarks with nonlinear constraints, and on smooth problems that are hard."""
