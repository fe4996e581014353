"""The storage of a sparse matrix: its lines, cut into chunks of one width."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.node import Node, static
from jaxprox.numerics.dtypes import is_traced


def pick(array: Array, places: Any) -> Array:
    """array[places], for places that are known to be in range."""
    return jnp.asarray(array).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter(terms: Array, places: Array, count: int) -> Array:
    """The sum of the terms that go to each of `count` places. Those that go beyond are dropped."""
    empty = jnp.zeros((count, *terms.shape[1:]), terms.dtype)
    return empty.at[places].add(terms, mode="drop", wrap_negative_indices=False)


class Chunks(Node):
    """The lines (rows or columns) of a matrix, cut into zero-padded chunks of one width.

    A product is then a gather, a sum over each chunk and one short scatter. Padding each line to the
    longest would avoid the scatter, but a few long lines would multiply the memory.

    Padding stands at the position `length`, just past the end of a line. It so never meets an entry of x,
    which might be infinite, and a product needs no mask.
    """

    values: Any  # (width, chunks)
    positions: Any  # (width, chunks): where each value stands in its line
    lines: Any  # (chunks,): the line of each chunk
    starts: Any = None  # (lines + 1,): the first chunk of each line, if the chunks are in order
    length: int = static(kw_only=True)

    def _values_like(self, x: Array) -> Array:
        return self.values.astype(x.dtype).reshape(self.values.shape + (1,) * (x.ndim - 1))

    def gather_product(self, x: Array, count: int) -> Array:
        """The inner product of each of the `count` lines with x."""
        extended = jnp.pad(x, [(0, 1)] + [(0, 0)] * (x.ndim - 1))
        terms = [
            values * pick(extended, places)
            for values, places in zip(self._values_like(x), self.positions, strict=True)
        ]
        return scatter(sum(terms[1:], terms[0]), self.lines, count)

    def scatter_product(self, x: Array) -> Array:
        """The sum of the lines, with the coefficients x."""
        terms = self._values_like(x) * pick(x, self.lines)[None]
        return scatter(terms.reshape(-1, *x.shape[1:]), self.positions.reshape(-1), self.length)

    def select(self, lines: Array, room: int) -> Self:
        """These lines, numbered from 0, in `room` chunks. Those at the end that do not fit are left empty."""
        first = pick(self.starts, lines)
        counts = pick(self.starts, lines + 1) - first
        ends = jnp.cumsum(counts, dtype=jnp.int32)
        slots = jnp.arange(room, dtype=jnp.int32)
        owners = jnp.minimum(jnp.searchsorted(ends, slots, side="right").astype(jnp.int32), len(lines) - 1)
        used = (slots < pick(ends, owners)) & (pick(ends, owners) <= room)
        sources = (slice(None), jnp.where(used, slots + pick(first + counts - ends, owners), 0))
        values = jnp.where(used[None], pick(self.values, sources), 0)
        positions = jnp.where(used[None], pick(self.positions, sources), self.length)
        return self.replace(values=values, positions=positions, lines=owners, starts=None)


def round_up(count: int) -> int:
    """Sizes come in steps of at most 6%, so that similar matrices share compiled code."""
    step = max(8, 2 ** (count.bit_length() - 5))
    return step * max(1, -(-count // step))


def _narrowed(table: np.ndarray) -> np.ndarray:
    """Whole numbers in float32, which is less to read, if that holds them exactly."""
    return table.astype(np.float32) if np.abs(table).max() <= 2**24 else table


def lay_out(
    values: Any, lines: np.ndarray, positions: np.ndarray, shape: tuple[int, int], integral: bool
) -> tuple[Chunks, np.ndarray]:
    """The chunks for `shape` = (lines, length), and their `starts` on the host. Duplicates are summed."""
    count, span = shape
    places, entry = np.unique(lines.astype(np.int64) * span + positions, return_inverse=True)
    lengths = np.bincount(places // span, minlength=count)
    typical = len(places) / max(1, int(np.count_nonzero(lengths)))
    width = 2 ** min(4, max(0, round(math.log2(max(typical, 1) / 2))))
    per_line = -(-lengths // width)
    starts = np.concatenate([[0], np.cumsum(per_line)]).astype(np.int32)
    total = round_up(int(starts[-1]))
    rank = np.arange(len(places)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    slots = ((rank % width)[entry], (np.repeat(starts[:-1], lengths) + rank // width)[entry])
    table: Any
    if is_traced(values):
        table = jnp.zeros((width, total), values.dtype).at[slots].add(values)
    else:
        table = np.zeros((width, total), values.dtype)
        np.add.at(table, slots, np.asarray(values))
        table = _narrowed(table) if integral else table
    where = np.full((width, total), span, np.int32)
    where[slots] = positions
    owners = np.repeat(np.arange(count, dtype=np.int32), per_line)
    owners = np.pad(owners, (0, total - len(owners)), constant_values=count - 1)
    parts = jnp.asarray(table), jnp.asarray(where), jnp.asarray(owners), jnp.asarray(starts)
    return Chunks(*parts, length=span), starts
