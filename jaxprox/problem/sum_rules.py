"""Which sums of terms have an exact prox.

prox_{g+h} = prox_h ∘ prox_g whenever applying prox_h keeps every subgradient of g (Yu, 2013). Each term
declares the traits from which that follows.
"""

import enum
from typing import NamedTuple


class Trait(enum.Flag):
    """What a term's prox is known to do."""

    SHRINKS = enum.auto()  # it only moves each entry towards zero
    SIGN_BASED = enum.auto()  # the subgradients depend only on the sign of each entry
    ENTRYWISE_CONVEX = enum.auto()  # h is a sum of convex functions of single entries
    CLIPS = enum.auto()  # it clips each entry to an interval
    FUSES = enum.auto()  # the subgradients depend only on the order of neighbours


class Summand(NamedTuple):
    """One term of a sum. It is `uniform` if every entry has the same parameters."""

    name: str
    traits: Trait
    uniform: bool


_MONOTONE = Trait.ENTRYWISE_CONVEX | Trait.CLIPS


def _each_has(summands: list[Summand], one_of: Trait) -> bool:
    return all(summand.traits & one_of for summand in summands)


def composes(first: list[Summand], second: list[Summand]) -> bool:
    """Whether the prox of the sum is that of `first` followed by that of `second`."""
    if _each_has(first, Trait.SIGN_BASED) and _each_has(second, Trait.SHRINKS):
        return True  # no sign flips
    if _each_has(first, Trait.ENTRYWISE_CONVEX) and _each_has(second, Trait.CLIPS):
        return True  # in one dimension, the minimiser on an interval is the clipped minimiser
    same_map = _each_has(second, _MONOTONE) and all(summand.uniform for summand in second)
    return same_map and len(first) == 1 and _each_has(first, Trait.FUSES)  # neighbours keep their order


def name_of(summands: list[Summand]) -> str:
    """The sum, as messages call it."""
    return " + ".join(summand.name for summand in summands)


def refusal(a: list[Summand], b: list[Summand]) -> Exception:
    """The error that says why the prox of a + b is not known."""
    if any(_each_has(p, Trait.FUSES) and _each_has(q, _MONOTONE) for p, q in ((a, b), (b, a))):
        return ValueError(
            f"The prox of {name_of(a + b)} is exact only with scalar parameters beside TV1D: "
            "different ones would pull apart the neighbours that it has fused. Pass scalars."
        )
    return TypeError(
        f"The prox of {name_of(a + b)} is not known exactly: applying one prox after the other may "
        "solve a different problem. Exact sums include anything + SquaredL2, and L1 + Box, NonNegative, "
        "GroupL1 or TV1D. Otherwise move a smooth term into `f`, give terms on different parts of x as a "
        "pytree, or write the joint prox with `Custom`."
    )
