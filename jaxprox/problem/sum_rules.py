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
    BOUNDS = enum.auto()  # it clips to intervals of the real line, and so takes no complex x
    SHIFTED = enum.auto()  # h is a sum of convex functions of single entries, which need not be even
    CONFINES = enum.auto()  # it is a constraint that bounds each entry, though it does not clip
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
    if _each_has(first, _MONOTONE | Trait.SHIFTED) and _each_has(second, Trait.BOUNDS):
        return True
    same_map = _each_has(second, _MONOTONE) and all(summand.uniform for summand in second)
    return same_map and len(first) == 1 and _each_has(first, Trait.FUSES)  # neighbours keep their order


def name_of(summands: list[Summand]) -> str:
    """The sum, as messages call it."""
    return " + ".join(summand.name for summand in summands)


def priority(summands: list[Summand]) -> tuple[bool, bool]:
    """How much is gained by keeping a term exact: first its bounds, and then its zeros."""
    bounds, zeros = (
        any(summand.traits & wanted for summand in summands)
        for wanted in (Trait.CLIPS | Trait.CONFINES, Trait.SHRINKS | Trait.SHIFTED)
    )
    return bounds, zeros


def refusal(summands: list[Summand]) -> Exception:
    """The error for a call of a prox that is not known."""
    return TypeError(
        f"The prox of {name_of(summands)} is not known exactly, so only `solve` and `path` can use this "
        "term: as `h`, or as a part, a summand or a multiple of `h`. For its prox at v, "
        "solve with f(x) = ½‖x − v‖²."
    )
