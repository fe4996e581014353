"""Newton's method. Its steps are in `solvers/newton`."""

from typing import Any, NoReturn

from jaxprox.extend import Method
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Problem


class Newton(Method[Any]):
    """`method="newton"`: a second-order method for convex problems that are small enough to factorise.

    It treats h and the terms that are split off alike, as g(Kx), and repeats

        x ← argmin f(x) + min over z of [g(z) + ½‖Kx + y/P − z‖²_P] + ½‖x − x₋‖²_Δ
        y ← y + P(Kx − z)

    with semismooth Newton steps on the first line. For n variables and m rows of K, a step costs a Cholesky
    factorisation of order n and about mn² multiplications. Most problems take 5 to 50
    steps. f must have second derivatives in JAX.

    Examples:
        >>> h = prox.LinearConstraint([[1.0, 1.0, 1.0]], 1.0, 1.0) + prox.NonNegative()
        >>> costs = jnp.array([1.0, 2.0, 1e9])
        >>> jaxprox.solve(lambda x: costs @ x, h, jnp.zeros(3), method="newton").x.round(5).tolist()
        [1.0, 0.0, 0.0]
    """

    def __init__(self) -> None:
        self.lipschitz, self.scaling = None, False

    def check(self, problem: Problem) -> None:
        if not problem.h.is_convex:
            raise ValueError('`method` Newton needs a convex `h`. Use "auto" for this one.')

    def init(self, problem: Problem, x0: PyTree = None) -> NoReturn:
        """Newton's steps are not proximal gradient steps, so they are driven through `Solver`."""
        raise TypeError('Newton has no `init` and `step` of its own. Use `jaxprox.Solver("newton")`.')

    def step(self, problem: Problem, state: Any) -> NoReturn:
        """As `init`."""
        self.init(problem)
