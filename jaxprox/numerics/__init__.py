"""Precision, and arithmetic on pytrees."""
