"""The termination test, which all solvers share.

A point is measured by its residuals in the equations of optimality, for a subgradient s of h at x, and for
each term g(Kx) that is split off a pair y ∈ ∂g(z):

    ∇f(x) + s + ΣKᵀy = 0   (dual)        Kx − z = 0   (primal)

The left side of the first is the *certificate*. Each equation may keep a residual of `rtol` times its own
terms, or what rounding leaves in it (`Tolerance.allowed`). An estimate of the error of x must be small too.

- `thresholds.py` has the numbers, and `verdict.py` turns what was measured into a status.
- Newton's method has the matrices, and so knows the terms exactly (`backward_error.py`).
- After first-order steps they come from a few gradients near x (`probes.py`), and from `couplings.py`.
"""
