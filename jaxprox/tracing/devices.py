"""Arrays that are split over a mesh with explicit axes, or over the named axes of `shard_map` and `vmap`."""

import os
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.sharding import NamedSharding, PartitionSpec

from jaxprox.numerics import platform
from jaxprox.numerics.dtypes import PyTree, is_complex
from jaxprox.tracing.jaxprs import Axes, varying_axes

_FEW_CORES = 4  # independent factorisations can take up so many threads at once


def explicit_mesh(types: Iterable[Any]) -> Any:
    """The first mesh with explicit axes among these array types, or None."""
    return next((kind.sharding.mesh for kind in types if kind.sharding.mesh.explicit_axes), None)


def partitioned(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with the compiler left to place each product. The result is replicated.

    On explicit axes JAX would ask for the placement of every sum over rows, the user's own included.
    """
    mesh = explicit_mesh(
        jax.typeof(leaf) for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)
    )
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        everywhere = NamedSharding(mesh, PartitionSpec())
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=everywhere)(*arguments)


def on_every_device(function: Callable[..., Any], *arguments: Array) -> Any:
    """`function(*arguments)`, which each device of their mesh runs for itself, on the whole arrays."""
    meshes = (jax.sharding.get_abstract_mesh(), *(jax.typeof(array).sharding.mesh for array in arguments))
    mesh = next((mesh for mesh in meshes if mesh.size > 1), None)
    if mesh is None or mesh.manual_axes:
        return function(*arguments)
    whole = PartitionSpec()
    with jax.sharding.use_abstract_mesh(mesh):
        if mesh.explicit_axes:
            arguments = jax.sharding.reshard(arguments, whole)
        return jax.shard_map(function, in_specs=whole, out_specs=whole, check_vma=False)(*arguments)


def sealed(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, whose derivative saves only its arguments, so that no inner sharding escapes."""
    return jax.checkpoint(lambda *arguments: function(*arguments), prevent_cse=False)


def as_traced(function: Callable[..., Any], mesh: Any, types: list[Any], *arguments: Any) -> Any:
    """Inside `partitioned`, calls a program that was traced on `mesh`, for arguments of these types."""
    if not (mesh.explicit_axes and jax.sharding.get_abstract_mesh().auto_axes == mesh.axis_names):
        return function(*arguments)
    layout = tuple(kind.sharding.spec for kind in types)
    return sealed(jax.sharding.explicit_axes(function, axes=mesh.explicit_axes, in_sharding=layout))(
        *arguments
    )


def vary(tree: PyTree, axes: Axes) -> PyTree:
    """Each device's own copy along these axes of `shard_map`. The derivatives of the copies add up."""

    def copy(leaf: Any) -> Any:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(copy, tree) if axes else tree


def agree(tree: PyTree, axes: tuple[Any, ...]) -> Array:
    """Whether all lanes of these named axes hold the same values."""
    leaves = jax.tree.leaves(lax.stop_gradient(tree))
    parts = [part for leaf in leaves for part in ((leaf.real, leaf.imag) if is_complex(leaf) else (leaf,))]
    return jnp.all(jnp.stack([jnp.all(lax.pmax(part, axes) == lax.pmin(part, axes)) for part in parts]))


def without_deadlock(factorise: Callable[[Array], PyTree]) -> Callable[[Array], PyTree]:
    """A LAPACK call that takes one lane at a time if it runs on a CPU with few cores. It has no derivative.

    In jaxlib a batched call holds one of XLA's threads while it waits for the others. If every thread
    holds such a call, the program hangs.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    split_over_cpus = platform.is_cpu() and not platform.on_one_cpu()  # a loop would gather them
    if split_over_cpus or cores > _FEW_CORES:
        return factorise
    in_turn = sequential_vmap(lambda matrix: factorise(matrix))  # JAX would trace the defaults of its options
    return lambda matrix: lax.platform_dependent(matrix, cpu=in_turn, default=factorise)
