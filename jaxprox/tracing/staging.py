"""Python functions as pytrees: the traced program is the structure, and its constants are the leaves.

JAX caches a trace by the identity of the function. That would reuse old data when a function reads a
variable that has changed, and compile again for each new closure. Tracing on every call, and comparing
programs instead, does neither.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox.inputs.node import Node, static
from jaxprox.numerics.dtypes import PyTree, is_traced
from jaxprox.tracing.devices import as_traced, explicit_mesh, sealed, vary
from jaxprox.tracing.jaxprs import Axes, Part, Program, array_type, declare_varying, trace, varying_axes

_seen: set[int] = set()  # the hashes of the programs so far: only a new one is traced twice


class Staged(Node):
    """A function for arguments of fixed shapes and dtypes, with everything it closed over as leaves.

    `apart` has the axes of `shard_map` along which each device has a function and arguments of its own.
    """

    constants: list[Any]
    program: Program = static()
    inputs: Any = static()
    outputs: Any = static()
    mesh: Any = static()
    apart: Axes = static()

    def __call__(self, *arguments: PyTree) -> PyTree:
        program, flat = self.program, self.inputs.flatten_up_to(arguments)
        if not (program.varying or varying_axes((self.constants, flat))):
            return self.outputs.unflatten(self._run(*self.constants, *flat))
        hidden = self.apart - varying_axes(self.constants)  # by `per_device`
        further = varying_axes((self.constants, flat)) - program.varying

        def retyped(*values: Any) -> list[Any]:
            pairs = zip(values, program.types, strict=True)
            results = vary(self._run(*(declare_varying(v, varying_axes(t)) for v, t in pairs)), hidden)
            return [declare_varying(r, varying_axes(r) - hidden | further) for r in results]

        run = sealed(retyped) if program.varying else retyped
        values = *vary(self.constants, further), *vary(flat, further | (self.apart - hidden))
        return self.outputs.unflatten(run(*values))

    def part(self, part: Part) -> "Staged":
        """A part of the program, as a function from a list of arrays to another."""
        counts = len(part.program.types) - len(part.constants), len(part.program.results)
        return self.replace(
            constants=[self.constants[place] for place in part.constants],
            program=part.program,
            inputs=jax.tree.structure(([0] * counts[0],)),
            outputs=jax.tree.structure([0] * counts[1]),
        )

    def _run(self, *values: Any) -> list[Any]:
        return [*map(jnp.asarray, as_traced(self.program, self.mesh, self.program.types, *values))]


def _warn_unless_equal(program: Program, again: Program) -> None:
    """Two traces of one function that differ mean a compilation at every call, unless a `jit` encloses it."""
    if program != again and not is_traced(lax.iota(np.int32, 1)):  # under `jit`, every result is traced
        warnings.warn(
            "jaxprox cannot tell that two traces of this function are the same program, so every call will "
            "compile again. The usual causes are `lax.custom_root`, a callback or a custom rule that is "
            "defined inside the function, or a custom primitive. Call the solve inside your own `jax.jit`.",
            RuntimeWarning,
            stacklevel=3,
        )


def stage(function: Callable[..., PyTree], *examples: PyTree) -> tuple[Staged, PyTree]:
    """Traces `function` afresh on arguments like `examples`. Returns it with the shapes of its result."""

    def traced(apart: Axes, shared: Axes = frozenset()) -> tuple[Program, list[Any], PyTree]:
        types = jax.tree.map(lambda leaf: array_type(leaf, apart | (varying_axes(leaf) & shared)), examples)
        return trace(function, *types)

    assumed: Axes = frozenset()
    try:
        program, constants, shapes = traced(assumed)
    except TypeError:  # a loop may carry an argument that meets the data of one device
        assumed = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
        if not assumed:
            raise
        program, constants, shapes = traced(assumed)
    # If an argument were typed as the same on all devices, its gradient would be summed over them.
    apart = varying_axes(constants) - program.collective
    if apart != assumed or varying_axes(examples) & program.collective:
        program, constants, shapes = traced(apart, program.collective)
    if hash(program) not in _seen:
        _seen.add(hash(program))
        _warn_unless_equal(program, traced(apart, program.collective)[0])
    mesh = explicit_mesh(program.types[: len(constants)]) or jax.sharding.get_abstract_mesh()
    layout = jax.tree.structure(examples), jax.tree.structure(shapes)
    return Staged(constants, program, *layout, mesh, apart), shapes


def _is_staged(node: Any) -> bool:
    return isinstance(node, Staged)


def _functions(tree: PyTree) -> Iterator[Staged]:
    return filter(_is_staged, jax.tree.leaves(tree, is_leaf=_is_staged))


def collective_axes(tree: PyTree) -> Axes:
    """The named axes over which the functions in this tree exchange values."""
    return frozenset(axis for node in _functions(tree) for axis in node.program.collective)


def is_reverse_only(tree: PyTree) -> bool:
    """Whether some function in this tree has a derivative rule for reverse mode alone."""
    return any(node.program.reverse_only for node in _functions(tree))


def needs_positives(tree: PyTree) -> bool:
    """Whether some function in this tree takes a logarithm, a root or a real power."""
    return any(node.program.needs_positives for node in _functions(tree))


def separate_axes(tree: PyTree) -> Axes:
    """The axes of `shard_map` along which each device has a problem of its own."""
    return varying_axes(tree) - collective_axes(tree)


def per_device(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, which under `shard_map` sees a device's values as the only ones.

    JAX would ask every loop to start from values that are typed as differing between devices. Here the types
    lose that mark on the way in, and regain it on the way out.
    """
    if not varying_axes(arguments):
        return function(*arguments)
    shared, apart = collective_axes(arguments), separate_axes(arguments)

    def hide(node: Any) -> Any:
        if _is_staged(node):  # it sums the derivatives of common constants along its own axes
            differing, node = node.program.results, vary(node, apart - node.apart)
        else:
            differing, node = node, vary(node, apart)
        if clash := varying_axes(differing) & shared:
            raise ValueError(
                f"A function exchanges values over the axis {next(iter(clash))!r} of `shard_map`, so the "
                "devices solve one problem, but the value of `f`, `h`, `x0` or an option differs between "
                "them. Make those the same, as with `lax.psum`, or exchange the data before the solve."
            )
        return jax.tree.map(lambda leaf: declare_varying(leaf, frozenset()), node)

    results = function(*jax.tree.map(hide, arguments, is_leaf=_is_staged))
    return jax.tree.map(lambda leaf: declare_varying(leaf, varying_axes(leaf) | apart), results)


def without_common_derivatives(tree: PyTree, owner: str) -> PyTree:
    """The tree, raising an error if a function of one device is differentiated in data that all share.

    The function's own program sums that derivative over the devices, so they must all take the same branches.
    """

    def refuse(*_: Any) -> Any:
        raise NotImplementedError(
            f"Under `shard_map`, {owner} cannot differentiate a function of one device's data in a value "
            'that all devices share. Give each its own copy with `lax.pcast(value, axis_name, to="varying")`.'
        )

    def guard(node: Any) -> Any:
        if not (_is_staged(node) and node.apart):
            return node
        fixed = jax.custom_jvp(lambda constant: constant)
        fixed.defjvp(refuse)
        pairs = zip(node.constants, node.program.types, strict=False)
        return node.replace(constants=[fixed(c) if node.apart - varying_axes(t) else c for c, t in pairs])

    return jax.tree.map(guard, tree, is_leaf=_is_staged)
