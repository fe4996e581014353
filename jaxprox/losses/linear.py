"""The base of the losses that are a sum over the samples of a linear model."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.arrays import as_array, as_flag
from jaxprox.inputs.node import entrywise, static
from jaxprox.inputs.parameters import require_real
from jaxprox.inputs.ranges import FINITE_NONNEGATIVE, Range, Rule
from jaxprox.linops import Dense, Operator, as_operator
from jaxprox.linops.matrix import Matrix, is_moderate
from jaxprox.losses.columns import column_curvature
from jaxprox.numerics import reductions, trees
from jaxprox.numerics.dtypes import PyTree, Scalar, is_complex, is_traced, precision_of, stored
from jaxprox.problem.loss import Loss
from jaxprox.problem.smooth import Curvature, Evaluation, check_shapes

M = TypeVar("M", bound=Matrix)

_OFFSETS = Range(
    lambda v: abs(v) != np.inf, "finite (give a sample with no exposure the weight 0)", real=False
)


@jax.jit
def _has_faults(matrix: Matrix) -> Array:
    return jnp.any(matrix.cleaned()[1])


def _with_faults_in_target(matrix: M, target: Array) -> tuple[M, Array]:
    """The data with NaN in the target for each row that has a NaN or overflows, and none in the matrix.

    A weight of 0 can then hide the row, and a batch of weights still shares one matrix.
    """
    with jax.ensure_compile_time_eval():
        if not is_traced(matrix) and not _has_faults(matrix):
            return matrix, target
        matrix, rows = matrix.cleaned()
        return matrix, jnp.where(jnp.expand_dims(rows, range(1, target.ndim)), jnp.nan, target)


class LinearModel(Loss):
    """f(x) = Σᵢ weightsᵢ·φ(zᵢ, targetᵢ), where z is the image plus the offset.

    The image is Ax, or Aw + b with an intercept, and so is linear in x.
    Subclasses write `_penalty` (φ) and `_slope` (its derivative in z), entry by entry.
    """

    A: Operator
    target: Any
    weights: Any = entrywise(FINITE_NONNEGATIVE, default=None, kw_only=True)
    intercept: bool = static(default=False, kw_only=True)
    offset: Any = dataclasses.field(default=None, kw_only=True)

    real_only: ClassVar[bool] = True
    twice_smooth: ClassVar[bool] = False
    of_residual: ClassVar[bool] = False  # whether φ depends on z − target alone
    convex = True

    def _read(
        self, A: Any, target: Any, name: str, weights: Any, intercept: bool, offset: Any, labels: bool = False
    ) -> None:
        """The constructors' common part. Labels, unlike measurements, have no say in the precision."""
        owner, operator, target = type(self).__name__, as_operator(A), as_array(target, name)
        self.intercept = as_flag(intercept, "intercept")
        if isinstance(operator, Matrix) and target.ndim == 2:
            operator = operator.replace(targets=target.shape[1:])
        if target.shape != operator.output_shape:
            axes = 1 if labels and isinstance(operator, Matrix) else None  # labels may have been made one-hot
            given, wanted = target.shape[:axes], operator.output_shape[:axes]
            raise ValueError(
                f"{owner}: `{name}` has shape {given}, but `A` gives shape {wanted}. "
                "Pass one entry for each row of `A`, and check whether `A` is transposed."
            )
        data = [
            item
            for item in (operator, None if labels else target)
            if getattr(item, "dtype", None) is not None
        ]
        if self.real_only and any(map(is_complex, [*data, target])):
            raise TypeError(f"{owner} needs real data; got a complex `A` or `{name}`. Pass real arrays.")
        real = precision_of(*data)
        if isinstance(operator, Dense):
            operator = operator.replace(values=stored(operator.values, real))
        self.A, self.target = operator, stored(target, real)
        self.weights = None if weights is None else as_array(weights, "weights")
        if self.weights is not None and self.weights.shape not in (target.shape, target.shape[:1]):
            raise ValueError(
                f"{owner}: `weights` has shape {self.weights.shape}, but `{name}` has {target.shape}. "
                "Pass one weight for each sample. To scale the whole loss, write `c * f`."
            )
        self._read_offset(offset)
        self.__post_init__()
        if self.weights is not None and isinstance(operator, Matrix):
            self.A, self.target = _with_faults_in_target(operator, self.target)

    def _read_offset(self, offset: Any) -> None:
        """The offset has no say in the precision. A complex one makes the target complex."""
        owner, real = type(self).__name__, precision_of(self.target)
        self.offset = None
        if offset is None:
            return
        offset = as_array(offset, "offset")
        if offset.shape != self.target.shape:
            entries = "each sample and each target or class" if self.target.ndim > 1 else "each sample"
            raise ValueError(
                f"{owner}: `offset` has shape {offset.shape}, but must have {self.target.shape}. "
                f"Pass one number for {entries}: it is not broadcast."
            )
        if is_complex(offset) and self.real_only:
            raise TypeError(f"{owner} needs real data; got a complex `offset`. Pass a real array.")
        self.offset = stored(offset, real)
        if is_complex(offset):
            with jax.ensure_compile_time_eval():
                self.target = self.target.astype(self.offset.dtype)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if self.offset is not None:
            yield self._sample_rule("offset", _OFFSETS, self.offset)

    @property
    def has_gram(self) -> bool:
        return (
            self.twice_smooth
            and self.stored_matrix is not None
            and self.target.ndim == 1
            and not is_complex(self)
        )

    @property
    def has_intercept(self) -> bool:
        return self.intercept

    @property
    def dtype(self) -> np.dtype:
        complex_operator = self.A.dtype is not None and is_complex(self.A)
        return np.result_type(self.target.dtype, np.complex64) if complex_operator else self.target.dtype

    @property
    def template(self) -> PyTree:
        w = jax.ShapeDtypeStruct(self.A.input_shape, self.dtype)
        return (w, jax.ShapeDtypeStruct(getattr(self.A, "targets", ()), self.dtype)) if self.intercept else w

    @property
    def stored_matrix(self) -> Matrix | None:
        return self.A if isinstance(self.A, Matrix) else None

    def bind(self, x: PyTree) -> Self:
        advice = "With `intercept=True` it is the pair (w, b). " if self.intercept else ""
        if self.target.shape[1:] == (1,):
            advice += "A target of shape (m, 1) means one column of several: flatten it with `.ravel()`. "
        check_shapes(x, self.template, type(self).__name__, advice + "Leave `x0` out for the default start.")
        if self.real_only:
            require_real(x, type(self).__name__)
        return self.replace(A=self.A.bind(x[0] if self.intercept else x))

    def classes(self) -> Array | None:
        """The number of each sample's class, if the loss is that of a classifier."""
        return None

    def restrict(self, rows: Array) -> Self:
        assert self.stored_matrix is not None
        return self.replace(A=self.stored_matrix.take(rows))

    def image(self, x: PyTree) -> Array:
        z = self.A.forward(x[0] if self.intercept else x)
        if is_complex(self.target) and not is_complex(z):
            z = z.astype(np.result_type(z.dtype, np.complex64))
        return z + jnp.broadcast_to(x[1].astype(z.dtype), z.shape) if self.intercept else z

    def _sample_weights(self) -> Any:
        """The weights, with as many axes as the target."""
        weights = self.weights.astype(np.int32) if self.weights.dtype == bool else self.weights
        return weights.reshape(weights.shape + (1,) * (self.target.ndim - weights.ndim))

    def weigh(self, terms: Array) -> Array:
        """Each sample's terms times its weight."""
        return terms if self.weights is None else trees.times(self._sample_weights(), terms)

    def _mean_of(self, response: Array) -> Array:
        """The weighted mean of an array like the target, for each entry of the intercept."""
        if self.weights is not None:
            response = jnp.where((self._sample_weights() == 0) & ~is_moderate(response), 0, response)
        total, weight = (
            jnp.sum(self.weigh(terms).reshape(-1, *self.template[1].shape), axis=0)
            for terms in (response, jnp.ones_like(response))
        )
        return total / jnp.where(weight == 0, 1, weight)

    def _sample_rule(self, name: str, allowed: Range, values: Array) -> Rule:
        """The rule that an array like the target is in the range, which samples of weight 0 need not meet."""
        if self.weights is None:
            return Rule(name, allowed, (values,))
        # NaN is in every range: it gives a status, and no error.
        with jax.ensure_compile_time_eval():
            return Rule(name, allowed, (jnp.where(self._sample_weights() == 0, jnp.nan, values),))

    def target_rule(self, allowed: Range) -> Rule:
        """That rule for `y`."""
        return self._sample_rule("y", allowed, self.target)

    def _arguments(self, image: Array) -> tuple[Array, Array, Array | None]:
        """z and the target, with harmless numbers for the samples to hide, and a mask of those.

        Other samples of weight 0 stay in, so that the derivative in their weights is right.
        """
        z, target = image, self.target.astype(image.dtype)
        if self.offset is not None:
            offset = self.offset.astype(image.dtype)
            # A large offset cancels against the target, where it would round the image away.
            z, target = (z, target - offset) if self.of_residual else (z + offset, target)
        if self.weights is None:
            return z, target, None
        absent = (self._sample_weights() == 0) & ~self._is_computable(z, target)
        return jnp.where(absent, 1, z), jnp.where(absent, 0, target), absent

    def _at_zero(self) -> tuple[Array, Array]:
        """z and the target for x = 0."""
        return self._arguments(jnp.zeros_like(self.target))[:2]

    def evaluate(self, x: PyTree, image: Array) -> Evaluation:
        z, target, absent = self._arguments(image)

        def weighed(terms: Array) -> Array:
            return terms if absent is None else self.weigh(jnp.where(absent, 0, terms))

        return jnp.sum(weighed(self._penalty(z, target))), lambda: weighed(self._slope(z, target))

    def gradient_from(self, slope: Array, x: PyTree) -> PyTree:
        gradient: PyTree = self.A.backward(slope)
        if self.intercept:
            gradient = gradient, jnp.sum(slope.reshape(-1, *x[1].shape), axis=0)
        return jax.tree.map(lambda g, leaf: g if is_complex(leaf) else g.real, gradient, x)

    def pair(self, slope: Array, step: PyTree, step_image: Array) -> Array:
        return reductions.sum_of_products(slope, step_image)

    def lipschitz_bound(self) -> Array | None:
        real, most = precision_of(self), self._most_curvature()
        if most is None:
            return None
        square = self.A.norm_bound().astype(real) ** 2
        if self.intercept:
            square += self.target.size / self.template[1].size
        heaviest = 1 if self.weights is None else jnp.max(self.weights).astype(real)
        return trees.times(most, heaviest * square)

    @property
    def constant_hessian(self) -> bool:
        return self._most_curvature() is not None

    def _curvatures(self, x: PyTree) -> Array:
        """The weight times φ″ for each entry of the target. The largest φ″ stands in where there is one."""
        most, ones = self._most_curvature(), jnp.ones(self.target.shape, trees.real_dtype(x))
        if most is not None:
            return self.weigh(trees.times(most, ones))
        return self.second_derivatives(x, self.image(x))

    def hessian(self, x: PyTree) -> Callable[[PyTree], PyTree]:
        weights = self._curvatures(x)
        return lambda d: self.gradient_from(trees.times(weights, self.image(d)), x)

    def curvature(self, x: PyTree) -> Curvature | None:
        return self.weighted_curvature(self._curvatures(x), x)

    def weighted_curvature(self, weights: Array, x: PyTree) -> Curvature | None:
        """What is known of the curvature in x, where `weights` is that in each entry of the image."""
        if self.intercept and (is_complex(self) or any(map(is_complex, x))):
            return None
        if self.stored_matrix is None:
            total = jnp.sum(weights)
            shares = weights / jnp.where(total > 0, total, 1)
            return Curvature(None, self.A.backward(shares)) if self.intercept and not x[1].ndim else None
        return column_curvature(self.stored_matrix, weights, self.intercept)

    def _penalty(self, z: Array, target: Array) -> Array:
        raise NotImplementedError

    def _slope(self, z: Array, target: Array) -> Array:
        raise NotImplementedError

    def _is_computable(self, z: Array, target: Array) -> Array:
        """Where φ and its slope are sure to be finite."""
        return is_moderate(z) & is_moderate(target)

    def _most_curvature(self) -> Scalar | None:
        """The largest φ″, or None if it has no bound."""
        return 1.0
