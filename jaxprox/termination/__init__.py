"""Termination checks: when the optimality residual is small enough, and when it will get no smaller.

The *certificate* at x is ∇f(x) + s, for a subgradient s of h at x. The *residual* is its norm.
"""
