"""The errors that we put down to rounding, in units of ε times the size of the terms."""

# Errors of one rounding each add up to about this in a sum of 64 terms. Half of it is the least change that
# rounding cannot hide: in a step, a gradient or a curvature.
ROUNDINGS = 8
PROX_ROUNDINGS = 2 * ROUNDINGS  # a prox that sorts or factorises, or a product with its Jacobian
MOST_ROUNDINGS = 4 * ROUNDINGS  # two results that are this close may be one number, computed in two ways
