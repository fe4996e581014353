"""Diagonal preconditioning: measuring the scale of each variable, and taking steps in those scales."""
