"""The versions of a stored state, and how the leaves of an older one become those of the present one.

To change a field of a built-in state, raise `VERSION`, add a line to `CHANGES`, and store the new version
with tests/states/cases.py.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxprox.methods.auto import AutoState
from jaxprox.results.status import RUNNING, Status
from jaxprox.solvers.working_sets.state import WorkingState
from jaxprox.stepping.state import State

VERSION = 3

Leaves = dict[str, Any]
"""Arrays, or their shapes and dtypes, by path: ".point.x['w']" is a leaf of the field ".point.x"."""

_EARLIER = ".earlier"  # the state that a state on working sets holds inside it


class Renamed(NamedTuple):
    """In `version`, the field `old` became `new`."""

    version: int
    old: str
    new: str


class Added(NamedTuple):
    """In `version`, states of this `kind` gained `field`.

    `value` stands in for it: a number, or a function of the older leaves and the path within the field.
    """

    version: int
    field: str
    value: float | Callable[[Leaves, str], np.ndarray]
    kind: type[State] = State


def _start(saved: Leaves, within: str) -> np.ndarray:
    """x0, of which only the size was kept. Unless that was zero, the iterate takes its place."""
    x, size = saved[".point.x" + within], saved[".origin.size"]
    lanes = np.expand_dims(size, tuple(range(size.ndim, x.ndim)))
    return np.where(lanes == 0, np.zeros_like(x), x)


CHANGES: list[Renamed | Added] = [
    Added(2, ".origin.x", _start),
    Added(2, ".checks_gradient", False),
    Added(2, ".metric.diagonal", 1, AutoState),
    Added(2, ".metric.means", 0, AutoState),
    # A plain function or a sum of losses may now have an intercept and working sets.
    Added(3, ".metric.means", 0),
    Added(3, ".gradient", 0, WorkingState),  # a solve computes it again before its first round
    Added(3, ".least", np.inf, WorkingState),
    Added(3, ".idle", 0, WorkingState),
]


def _within(path: str, field: str) -> str | None:
    """The rest of `path` if it is a leaf of `field`, and otherwise None."""
    rest = path[len(field) :]
    return rest if path.startswith(field) and rest[:1] in ("", ".", "[") else None


def _renamed(leaves: Leaves, old: str, new: str) -> Leaves:
    return {
        path if (rest := _within(path, old)) is None else new + rest: leaf for path, leaf in leaves.items()
    }


def _filled(saved: Leaves, wanted: Leaves, change: Added) -> Leaves:
    """`saved` with the new field, unless it has it. A leaf that cannot be made stays absent."""
    if any(_within(path, change.field) is not None for path in saved):
        return saved
    filled = dict(saved)
    for path, like in wanted.items():
        if (within := _within(path, change.field)) is None:
            continue
        if callable(change.value):
            with contextlib.suppress(KeyError, ValueError):  # another state's file, as the caller will find
                filled[path] = change.value(saved, within)
        else:
            filled[path] = np.full(like.shape, change.value, like.dtype)
    return filled


def _changed(saved: Leaves, wanted: Leaves, changes: list[Renamed | Added]) -> Leaves:
    """Undoes the changes from the last, so that each sees the paths of its own version."""
    if not changes:
        return saved
    *before, last = changes
    if isinstance(last, Renamed):
        return _renamed(_changed(saved, _renamed(wanted, last.new, last.old), before), last.old, last.new)
    return _filled(_changed(saved, wanted, before), wanted, last)


def _split(leaves: Leaves) -> tuple[Leaves, Leaves]:
    """The state's own leaves, and those of the state inside it."""
    own = {path: leaf for path, leaf in leaves.items() if _within(path, _EARLIER) is None}
    return own, {path.removeprefix(_EARLIER): leaf for path, leaf in leaves.items() if path not in own}


def _coordinates(saved: Leaves, fields: tuple[str, ...], lanes: tuple[int, ...]) -> np.ndarray:
    """The leaves of these fields in one real vector for each lane, in the order of `Coordinates`."""
    leaves = [leaf for field in fields for path, leaf in saved.items() if _within(path, field) is not None]
    parts = [
        part for leaf in leaves for part in ((leaf.real, leaf.imag) if np.iscomplexobj(leaf) else (leaf,))
    ]
    return np.concatenate([part.reshape(*lanes, -1) for part in parts], axis=-1)


def suits_newton(saved: Leaves) -> bool:
    """Whether these leaves have all the fields that `for_newton` reads."""
    fields = ".inner.status", ".inner.num_steps", ".inner.subgradient", ".residual"
    return all(any(_within(path, field) is not None for path in saved) for field in fields)


def for_newton(saved: Leaves, wanted: Leaves) -> Leaves:
    """The leaves of a `SplitState`, as those of a `NewtonState` that has stopped.

    `auto` now takes Newton steps on small problems that releases up to version 3 solved by first-order steps.
    From a state that has stopped, Newton's method reads x, the multipliers, the count and the status alone.
    """
    status = saved[".inner.status"]
    x = {
        ".x" + rest: leaf
        for path, leaf in saved.items()
        if (rest := _within(path, ".inner.point.x")) is not None
    }
    blank = {
        path: np.zeros(like.shape, like.dtype) for path, like in wanted.items() if _within(path, ".x") is None
    }
    return {
        **x,
        **blank,
        ".certificate.y": _coordinates(saved, (".inner.subgradient", ".multipliers.x"), status.shape),
        ".residual": saved[".residual"],
        ".num_steps": saved[".inner.num_steps"],
        ".status": np.where(status == RUNNING, Status.MAX_STEPS.value, status).astype(status.dtype),
    }


def migrated(saved: Leaves, version: int, wanted: Leaves, kind: type) -> Leaves:
    """The leaves of a file of `version`, brought up to date for a `kind` of state with those `wanted`."""
    if not issubclass(kind, State):  # the state of a user's method is theirs to change
        return saved
    changes = [
        change
        for change in CHANGES
        if change.version > version and (isinstance(change, Renamed) or issubclass(kind, change.kind))
    ]
    own, earlier = _split(saved)
    if not earlier and version < 3 and issubclass(kind, WorkingState):
        earlier = own  # the first round starts from the state itself
    own, earlier = (_changed(*parts, changes) for parts in zip((own, earlier), _split(wanted), strict=True))
    return own | {_EARLIER + path: leaf for path, leaf in earlier.items()}
