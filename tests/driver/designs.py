"""Sparse regression problems, and the lasso's optimality conditions in NumPy."""

import numpy as np


def design(samples, features, seed=0):
    """Correlated columns, and a target that a few of them explain."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(samples, features))
    A += 0.6 * np.roll(A, 1, axis=1)
    return A, A[:, : 5 * 3 : 3] @ rng.normal(size=min(5, -(-features // 3))) + rng.normal(size=samples)


def violation(x, gradient, weight):
    """The distance from 0 to gradient + ∂(weight·‖x‖₁)."""
    x = np.asarray(x, float)
    return np.linalg.norm(
        np.where(x == 0, np.maximum(abs(gradient) - weight, 0), gradient + weight * np.sign(x))
    )


def lasso_slope(A, x):
    """dx/dλ, from the normal equations on the support."""
    x = np.asarray(x, float)
    support, slope = x != 0, np.zeros(len(x))
    slope[support] = -np.linalg.solve(A[:, support].T @ A[:, support], np.sign(x[support]))
    return slope
