"""Sparse linear models: ranking their columns, restricting to some, and when that saves work."""
