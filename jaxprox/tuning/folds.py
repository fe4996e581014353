"""The folds of a loss, as sample weights: every fold then has the same shapes, and shares the matrix."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.arrays import as_array
from jaxprox.inputs.node import Node, static
from jaxprox.losses.linear import LinearModel
from jaxprox.numerics.dtypes import PyTree, is_traced, precision_of
from jaxprox.problem.loss import Loss, Multiple, Sum


def _models(f: Any) -> list[LinearModel]:
    if isinstance(f, Multiple):
        return _models(f.loss)
    if isinstance(f, Sum):
        return [model for part in f.parts for model in _models(part)]
    return [f] if isinstance(f, LinearModel) else []


def model_of(f: Any) -> LinearModel:
    """The part of f that holds the samples."""
    models = _models(f)
    if not models:
        raise TypeError(
            f"`f` must be a linear model from `jaxprox.losses`, whose samples can be held out; got "
            f"{type(f).__name__}. Give your own function a weight for each sample, and `jax.vmap` "
            "`jaxprox.path` over those weights."
        )
    if len(models) > 1:
        raise TypeError(
            f"`f` is a sum of {len(models)} linear models, and only one can hold the samples. Stack their "
            "rows, or write a penalty as a plain function or a `losses.Quadratic`."
        )
    return models[0]


def reweighted(f: Any, weights: Any) -> Loss:
    """f with these sample weights in its model."""
    if isinstance(f, Multiple):
        return f.replace(loss=reweighted(f.loss, weights))
    if isinstance(f, Sum):
        return f.replace(parts=tuple(reweighted(part, weights) for part in f.parts))
    return f.replace(weights=weights) if isinstance(f, LinearModel) else f


def weights_of(model: LinearModel) -> Any:
    """The model's sample weights, which are ones if it has none."""
    return np.ones(model.A.output_shape[0], precision_of(model)) if model.weights is None else model.weights


def _are_present(weights: Any) -> Any:
    return (weights != 0).reshape(len(weights), -1).any(axis=1)


def _coverage(classes: Array, numbers: Array, present: Array) -> Array:
    """How many different pairs of a class and a fold number occur among the samples that are present."""
    pairs = jnp.stack([classes, numbers, present.astype(numbers.dtype)])
    pairs = pairs[:, jnp.lexsort(pairs)]
    return jnp.sum((pairs[2] == 1) & jnp.any(jnp.diff(pairs, prepend=-1) != 0, axis=0))


class Folds(Node):
    """The fold of each sample, from 0 to `count` − 1. Without `numbers`, the samples are dealt in turn."""

    numbers: Any
    count: int = static()

    def dealt(self, model: LinearModel) -> Self:
        """The folds with their numbers. Dealing passes over samples of weight 0, as if they were deleted.

        A classifier's samples are dealt class by class instead, if that brings some class into more folds.
        """
        if self.numbers is not None:
            return self
        present, classes = _are_present(model.weights), model.classes()

        def in_turn(present: Array) -> Array:
            return (jnp.cumsum(present, dtype=jnp.int32) - 1) % self.count

        numbers = in_turn(present)
        if classes is None:
            return self.replace(numbers=numbers)
        order = jnp.argsort(classes, stable=True)
        stratified = numbers.at[order].set(in_turn(present[order]))
        better = _coverage(classes, stratified, present) > _coverage(classes, numbers, present)
        return self.replace(numbers=jnp.where(better, stratified, numbers))

    def _weights(self, model: LinearModel, fold: Array) -> tuple[Array, Array]:
        """The weights of the samples outside a fold, and of those in it."""
        weights = jnp.asarray(model.weights).astype(precision_of(model))
        inside = jnp.expand_dims(self.numbers == fold, range(1, weights.ndim))
        return jnp.where(inside, 0, weights), jnp.where(inside, weights, 0)

    def training_loss(self, f: Loss, fold: Array) -> Loss:
        """f without a fold, at the total weight of all the data. The fold `count` is empty."""
        kept, held = self._weights(model_of(f), fold)
        return reweighted(f, kept * (1 + jnp.sum(held) / jnp.sum(kept)))

    def score(self, f: Loss, fold: Array, x: PyTree) -> Array:
        """The weighted mean loss of a fold's samples. A sample with several weights counts as their mean."""
        model = model_of(f)
        held = self._weights(model, fold)[1]
        total = jnp.sum(held) / (held.size // len(held))
        value = model.replace(weights=held).evaluate(x, model.image(x))[0]
        return jnp.where(total > 0, value / jnp.where(total > 0, total, 1), jnp.nan)


def read_folds(folds: Any, model: LinearModel) -> Folds:
    """The argument `folds`, checked against the model's samples."""
    given, weights = as_array(folds, "folds"), weights_of(model)
    if is_traced(given):
        raise TypeError(
            "`folds` is traced, but the number of folds sets the shape of the result. "
            "Close over it, as a Python integer or a NumPy array."
        )
    given = np.asarray(given)
    present = np.ones(len(weights), bool) if is_traced(weights) else _are_present(np.asarray(weights))
    if given.shape not in ((), present.shape):
        raise ValueError(
            f"`folds` must be a count, or a fold number for each of the {len(present)} samples; "
            f"got shape {given.shape}."
        )
    whole = given.dtype.kind != "c" and np.all(np.isfinite(given) & (given >= 0) & (given == np.floor(given)))
    if not given.ndim:
        if not (whole and 2 <= given <= present.sum()):
            raise ValueError(
                f"`folds` must be a whole number from 2 to {present.sum()}, the number of samples that have "
                f"a weight; got {folds!r}."
            )
        return Folds(None, int(given))
    if not whole:
        raise ValueError("`folds` must hold whole numbers, zero or more: the fold of each sample.")
    names, numbers = np.unique(given, return_inverse=True)
    if len(names) < 2:
        raise ValueError(f"`folds` must name at least two folds; every sample is in fold {names[0]}.")
    if len(empty := np.setdiff1d(names, given[present])):
        raise ValueError(f"`folds`: every sample of fold {empty[0]} has weight 0. Join it to another fold.")
    return Folds(numbers.astype(np.int32), len(names))
