"""The storage of a sparse matrix: its lines, cut into chunks of one width."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.node import Node, static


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

    def select(self, lines: Array, room: int, skip: Array | None = None) -> Self:
        """These lines, numbered from 0, in `room` chunks. Those at the end that do not fit are left empty.

        With `skip`, the chunks follow on from that many, and lines may be cut at both ends.
        """
        first = pick(self.starts, lines)
        counts = pick(self.starts, lines + 1) - first
        ends = jnp.cumsum(counts, dtype=jnp.int32)
        slots = jnp.arange(room, dtype=jnp.int32) + (0 if skip is None else skip)
        owners = jnp.minimum(jnp.searchsorted(ends, slots, side="right").astype(jnp.int32), len(lines) - 1)
        used = (slots < pick(ends, owners)) & (skip is not None or pick(ends, owners) <= room)
        sources = (slice(None), jnp.where(used, slots + pick(first + counts - ends, owners), 0))
        values = jnp.where(used[None], pick(self.values, sources), 0)
        positions = jnp.where(used[None], pick(self.positions, sources), self.length)
        return self.replace(values=values, positions=positions, lines=owners, starts=None)


def round_up(count: int) -> int:
    """Sizes come in steps of at most 6%, so that similar matrices share compiled code."""
    step = max(8, 2 ** (count.bit_length() - 5))
    return step * max(1, -(-count // step))


def _width_for(lengths: np.ndarray) -> int:
    """A power of two near half the mean length of the lines that are not empty."""
    typical = lengths.sum() / max(1, int(np.count_nonzero(lengths)))
    return 2 ** min(4, max(0, round(math.log2(max(typical, 1) / 2))))


def _cut(matrix: Any, length: int, width: int, total: int) -> Chunks:
    lengths = np.diff(matrix.indptr)
    per_line = -(-lengths // width)
    starts = np.concatenate([[0], np.cumsum(per_line)]).astype(np.int32)
    lines = np.repeat(np.arange(len(lengths), dtype=np.int32), per_line)
    left = np.zeros(total, np.int32)  # the entries from each chunk to the end of its line
    left[: len(lines)] = lengths[lines] - width * (np.arange(len(lines)) - starts[lines])
    filled = np.arange(width, dtype=np.int32) < left[:, None]

    def table(entries: np.ndarray, padding: np.generic) -> np.ndarray:
        chunks = np.full((width, total), padding)
        chunks.T[filled] = entries
        return chunks

    values, positions = table(matrix.data, matrix.dtype.type(0)), table(matrix.indices, np.int32(length))
    lines = np.pad(lines, (0, total - len(lines)), constant_values=len(lengths) - 1)
    return Chunks(values, positions, lines, starts, length=length)


def lay_out(matrices: list[Any], length: int) -> list[Chunks]:
    """The lines of SciPy CSR or CSC matrices of one shape, as chunks of one shape, on the host."""
    lengths = np.stack([np.diff(matrix.indptr) for matrix in matrices])
    width = _width_for(lengths)
    total = round_up(int(np.sum(-(-lengths // width), axis=1).max()))
    return [_cut(matrix, length, width, total) for matrix in matrices]
