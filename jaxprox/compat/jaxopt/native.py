"""The link from a JAXopt-style function to the term behind it."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.term import Term

Builder = Callable[[PyTree, Any], Term]
"""Makes a term from the variable and the hyperparameters."""

F = TypeVar("F", bound=Callable[..., Any])

_builders: dict[int, Builder] = {}  # by identity: a user's callable may not be hashable, or may wrap ours


def stands_for(builder: Builder) -> Callable[[F], F]:
    """Marks a function, so that a solver which is given it uses the term itself."""

    def register(function: F) -> F:
        _builders[id(function)] = builder
        return function

    return register


@dataclasses.dataclass(frozen=True, eq=False)
class FromProjection:
    """A projection with the signature of a prox."""

    projection: Callable[..., PyTree]

    def __call__(self, x: PyTree, hyperparams: Any = None, scaling: Scalar = 1.0) -> PyTree:
        return self.projection(x, hyperparams)


def builder_of(function: Callable[..., PyTree]) -> Builder | None:
    """The builder behind one of this package's functions, or None for any other."""
    return _builders.get(id(function.projection if isinstance(function, FromProjection) else function))


def or_one(value: Any) -> Any:
    """The hyperparameter, where None stands for 1."""
    return 1.0 if value is None else value


def unpack(hyperparams: Any, *names: str) -> tuple[Any, ...]:
    """The items of a tuple of hyperparameters, one for each name."""
    try:
        items = tuple(hyperparams)
    except TypeError:
        items = ()
    if len(items) != len(names):
        raise ValueError(f"`hyperparams` must be the tuple ({', '.join(names)}); got {hyperparams!r}.")
    return items
