"""A whole problem as one in the packed variable."""

import jax

from jaxprox.flattening.loss import flat_loss
from jaxprox.flattening.packing import Flat, Packing, unpacked
from jaxprox.flattening.term import flat_term
from jaxprox.inputs.node import static
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.links import Rearrangement
from jaxprox.problem.problem import Problem

_MODEL_LEAVES = 2  # the coefficients and the intercept of a linear model, whose fast paths need them apart


class _Unpack(Rearrangement):
    def forward(self, x: Flat) -> PyTree:
        return unpacked(x)

    def adjoint(self, y: PyTree, like: Flat) -> Flat:
        return like.packing.pack(y)


class _Pack(Rearrangement):
    packing: Packing = static()

    def forward(self, x: PyTree) -> Flat:
        return self.packing.pack(x)

    def adjoint(self, y: Flat, like: PyTree) -> PyTree:
        return unpacked(y)


def _gains(x: PyTree) -> bool:
    """Whether x has more leaves than a linear model, and some of them would share a vector."""
    return len(jax.tree.leaves(x)) > max(_MODEL_LEAVES, len(Packing.of(x).groups))


def _flat_coupling(coupling: Coupling, x: PyTree) -> Coupling:
    """g(Kx) for the packed x. If Kx has many leaves, it is packed too, and so is its multiplier."""
    if _gains(image := coupling.forward(x)):
        term, packing = flat_term(coupling.term, image)
        coupling = coupling.replace(term=term, links=(*coupling.links, _Pack(packing)))
    return coupling.behind(_Unpack())


def flattened(problem: Problem, x: PyTree) -> tuple[Problem, Packing | None]:
    """An equivalent problem in `packing.pack(x)`, or this one and None if packing gains nothing.

    The problem must be bound, and its splitting and its structure detection must be done. The result is
    differentiable in it. Only the types of x matter.
    """
    if not _gains(x):
        return problem, None
    h, packing = flat_term(problem.h, x)
    written = None if problem.written is None else flat_loss(problem.written, x)
    couplings = tuple(_flat_coupling(coupling, x) for coupling in problem.couplings)
    return problem.replace(f=flat_loss(problem.f, x), h=h, written=written, couplings=couplings), packing
