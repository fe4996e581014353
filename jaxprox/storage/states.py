"""Saving a state and loading it.

The file is an .npz with each leaf under its path, such as ".point.x", and two more entries: the format
version and the name of the state's class. Version 1 has the leaves alone.
"""

from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox.driver.state import SolverState
from jaxprox.numerics.dtypes import is_traced
from jaxprox.results.solution import Solution
from jaxprox.solvers.newton.state import NewtonState
from jaxprox.stepping.state import State
from jaxprox.storage import migration
from jaxprox.storage.archive import File, describe, read_arrays, write_arrays
from jaxprox.storage.migration import Leaves

S = TypeVar("S")

_VERSION, _KIND = "format_version", "kind"
_STORABLE = (np.number, np.bool_, jax.dtypes.prng_key)
_REMEDY = "Make `like` with the method, options and problem of the solve that was saved."


def _leaves(state: Any, name: str) -> Leaves:
    """The leaves by path, each with a shape and a dtype."""
    if isinstance(state, Solution):
        raise TypeError(f"`{name}` is a Solution. Pass its `state`.")
    if isinstance(state, SolverState):
        raise TypeError(f"`{name}` is the state of a Solver. Pass the `state` of its `solution`.")
    if not (hasattr(state, "x") and hasattr(state, "residual")) or jax.tree_util.all_leaves([state]):
        raise TypeError(f"`{name}` must be the `state` of a solution; got {type(state).__name__}.")
    leaves = {}
    for keys, given in jax.tree.leaves_with_path(state):
        path = jax.tree_util.keystr(keys)
        leaf = jnp.asarray(given) if type(given) in (bool, int, float, complex) else given
        if not any(jax.dtypes.issubdtype(getattr(leaf, "dtype", object), kind) for kind in _STORABLE):
            raise TypeError(f"`{name}{path}` must be a number or an array of numbers; got {given!r}.")
        if path in leaves:
            raise ValueError(f"`{name}` has two leaves with the path {path}. Give them different keys.")
        leaves[path] = leaf
    return leaves


def _encoded(leaf: Any) -> np.ndarray:
    """The leaf on the host. A dtype that NumPy lacks becomes a record, whose one field has its name."""
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        words = np.asarray(jax.random.key_data(leaf))
    elif leaf.dtype.type.__module__ != "numpy":  # such as bfloat16
        words = np.asarray(leaf)[..., None].view(np.uint8)
    else:
        return np.asarray(leaf)
    record = np.empty(leaf.shape, [(leaf.dtype.name, words.dtype, words.shape[-1:])])
    record[leaf.dtype.name] = words
    return record


def _dtype_name(array: np.ndarray) -> str:
    return array.dtype.names[0] if array.dtype.names else array.dtype.name


def _decoded(array: np.ndarray, dtype: Any) -> Any:
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(array[dtype.name], dtype=dtype)
    array = array[dtype.name].copy().view(dtype)[..., 0] if array.dtype.names else array.astype(dtype)
    return jnp.asarray(array) if jax.dtypes.canonicalize_dtype(dtype) == dtype else array  # never rounded


def save_state(file: File, state: Any) -> None:
    """Saves the state of a solve as one .npz file, with a format version. `load_state` reads it.

    Args:
        file: A path, which is used as it is, or a file opened in binary mode. A path is replaced in one step,
            so a save that fails leaves the earlier file whole.
        state: The `state` of a solution, from any method. It may be a batch, from `jax.vmap` or `path`.

    Examples:
        >>> import io
        >>> f, file = losses.LeastSquares([[1.0, 1.0], [0.0, 1.0]], [3.0, 2.0]), io.BytesIO()
        >>> run = jax.jit(lambda start, steps: jaxprox.solve(f, prox.L1(0.5), start, max_steps=steps))
        >>> jaxprox.save_state(file, run(None, 2).state)
        >>> like = jax.eval_shape(run, None, 2).state
        >>> state = jaxprox.load_state(io.BytesIO(file.getvalue()), like)
        >>> int(state.num_steps), run(state, 1000).x.round(3).tolist()
        (2, [0.5, 2.0])
    """
    leaves = _leaves(state, "state")
    if is_traced(state) or any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves.values()):
        raise TypeError(
            "`state` holds no values: it is traced, or comes from `jax.eval_shape`. Return it from `jit` or "
            "`vmap`, and save it outside."
        )
    header = {_VERSION: migration.VERSION, _KIND: type(state).__name__}
    write_arrays(file, header | {path: _encoded(leaf) for path, leaf in leaves.items()})


def _read(file: File) -> tuple[int, str | None, Leaves]:
    """The version, the kind of state if the file tells it, and the leaves."""
    saved = read_arrays(file)
    version, kind = saved.pop(_VERSION, None), saved.pop(_KIND, None)
    if version is None and kind is None:
        number = 1
    elif version is not None and kind is not None and version.shape == () and version.dtype.kind in "iu":
        number = int(version)
    else:
        number = 0
    if number > migration.VERSION:
        raise ValueError(
            f"{describe(file)} has format version {number}, and this jaxprox reads up to version "
            f"{migration.VERSION}. Upgrade jaxprox."
        )
    if number < 1 or not saved or not all(path.startswith((".", "[")) for path in saved):
        raise ValueError(f"{describe(file)} is damaged, or is not a saved state. It holds {_listed(saved)}.")
    return number, None if kind is None else str(kind), saved


def _listed(paths: Iterable[str]) -> str:
    names = list(paths)
    return (", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")) or "no array"


def _check_kind(name: str, saved: Leaves, kind: str | None, wanted: Leaves, like: Any) -> None:
    lacking, extra = ([path for path in a if path not in b] for a, b in ((wanted, saved), (saved, wanted)))
    faults = [f"lacks {_listed(lacking)}"] if lacking else []
    faults += [f"has {_listed(extra)}, which `like` lacks"] if extra else []
    # Built-in classes differ in their leaves, and their names are free to change.
    if not isinstance(like, State) and kind not in (None, type(like).__name__):
        faults.append(f"holds the class {kind}, where `like` has {type(like).__name__}")
    if faults:
        raise ValueError(
            f"{name} holds the state of another method or kind of problem. "
            f"It {'; it '.join(faults)}. {_REMEDY}"
        )


def _check_leaf(name: str, path: str, array: np.ndarray, like: Any) -> None:
    if array.shape != like.shape:
        raise ValueError(
            f"{name} holds a state of another shape: {path} has the shape {array.shape}, and in `like` "
            f"{like.shape}. {_REMEDY}"
        )
    if _dtype_name(array) != like.dtype.name:
        needs_x64 = jax.dtypes.canonicalize_dtype(array.dtype).itemsize < array.dtype.itemsize
        remedy = "Enable x64 with `jax.config.update('jax_enable_x64', True)`." if needs_x64 else _REMEDY
        raise ValueError(
            f"{name} holds a state in another precision: {path} has the dtype {_dtype_name(array)}, and in "
            f"`like` {like.dtype.name}. {remedy}"
        )


def load_state(file: File, like: S) -> S:
    """Loads a state, to pass to `solve` as `x0`. It never unpickles.

    It reads the files of `save_state` from this and earlier releases, and an unversioned .npz with each leaf
    under its path. From an earlier release's file, a named method continues with the same iterates.

    Args:
        file: A path, or a file opened in binary mode.
        like: A state of the same method, options and problem, or its `jax.eval_shape`. Only its structure,
            shapes and dtypes are read.

    Returns:
        The state, with the structure of `like`.

    Raises:
        ValueError: If the file is damaged, is no saved state, has a newer format, or does not match `like`.
    """
    wanted = _leaves(like, "like")
    version, kind, saved = _read(file)
    if kind == "SplitState" and isinstance(like, NewtonState) and migration.suits_newton(saved):
        kind, saved = None, migration.for_newton(saved, wanted)
    saved = migration.migrated(saved, version, wanted, type(like))
    _check_kind(describe(file), saved, kind, wanted, like)
    for path, leaf in wanted.items():
        _check_leaf(describe(file), path, saved[path], leaf)
    leaves = [_decoded(saved[path], leaf.dtype) for path, leaf in wanted.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
