"""The ways in which people write a function, each with what should be found in it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.experimental import sparse

from tests import nnx

M, N, K = 14, 9, 3
_rng = np.random.default_rng(0)
A, SQUARE = _rng.normal(size=(M, N)) + 1, _rng.normal(size=(N, N))
THIN = A * (_rng.random((M, N)) < 0.5)
Y, YS, WEIGHTS = _rng.normal(size=M), _rng.normal(size=(M, K)), _rng.random(M)
SIGNS, CLASSES = np.sign(Y), _rng.integers(K, size=M)
PICTURE, KERNEL = _rng.normal(size=(8, 8)), _rng.normal(size=(3, 3))
W, WS = np.zeros(N), np.zeros((N, K))


class Way(NamedTuple):
    """`found` has the words that apply of: quadratic, image, matrix, intercept, gram."""

    f: Any
    x: Any
    found: str
    args: tuple = ()


def squares(r):
    return jnp.sum(r**2)


def _closed_over(matrix):
    return lambda w: squares(matrix @ w - Y)


def _flax(outputs, bias=True):
    graph, state = nnx.split(nnx.Linear(N, outputs, use_bias=bias, param_dtype=float, rngs=nnx.Rngs(0)))
    return (lambda p: nnx.merge(graph, p)(A)), state


def _flax_way(outputs, loss, found):
    model, state = _flax(outputs)
    return Way(lambda p: loss(model(p)), state, found)


def _equinox(outputs, bias=True):
    return eqx.nn.Linear(N, outputs, use_bias=bias, key=jax.random.key(0))


@jax.custom_jvp
def _halves_its_slope(z):
    return z


_halves_its_slope.defjvp(lambda z, dz: (z[0], dz[0] / 2))

LINEAR = "quadratic image matrix gram"
SMOOTH = "image matrix gram"

WAYS = {
    "loop": lambda: Way(
        lambda w: squares(lax.fori_loop(0, 2, lambda _, v: SQUARE @ v, w) - 1), W, "quadratic"
    ),
    "rollout": lambda: Way(
        lambda w: jnp.sum(lax.scan(lambda s, u: (jnp.append(s[1:], u) / 2, squares(s) + u**2), W + 1, w)[1]),
        W,
        "quadratic",
    ),
    "matmul": lambda: Way(lambda w: 0.5 * squares(A @ w - Y), W, LINEAR),
    "args": lambda: Way(lambda w, X, y: jnp.mean((y - jnp.dot(X, w)) ** 2), W, LINEAR, (A, Y)),
    "from the left": lambda: Way(lambda w, X: jnp.square(w @ X - Y).sum(), W, LINEAR, (A.T,)),
    "transposed": lambda: Way(lambda w, X: jnp.sum((X.T @ w - Y) ** 2.0), W, LINEAR, (A.T,)),
    "einsum": lambda: Way(lambda w: squares(jnp.einsum("ij,j->i", A, w) - Y), W, LINEAR),
    "vmap": lambda: Way(lambda w: jax.vmap(lambda a, y: (a @ w - y) ** 2)(A, Y).mean(), W, LINEAR),
    "broadcast": lambda: Way(lambda w: squares(jnp.sum(A * w, axis=1) - Y), W, LINEAR),
    "jitted": lambda: Way(jax.jit(lambda w: jax.jit(squares)(A @ w - Y)), W, LINEAR),
    "dot of residuals": lambda: Way(lambda w: (A @ w - Y) @ (A @ w - Y), W, LINEAR),
    "vdot": lambda: Way(lambda w: jnp.vdot(A @ w - Y, A @ w - Y), W, LINEAR),
    "norm": lambda: Way(lambda w: jnp.linalg.norm(A @ w - Y) ** 2, W, LINEAR),
    "modulus": lambda: Way(lambda w: jnp.sum(jnp.abs(A @ w - Y) ** 2), W, LINEAR),
    "weighted": lambda: Way(lambda w: WEIGHTS @ (A @ w - Y) ** 2 / WEIGHTS.sum(), W, LINEAR),
    "masked": lambda: Way(lambda w: squares(jnp.where(Y > 0, A @ w - Y, 0)), W, LINEAR),
    "standardised": lambda: Way(lambda w, X: squares((X - X.mean(0)) / X.std(0) @ w - Y), W, LINEAR, (A,)),
    "integers": lambda: Way(lambda w, X: squares(X @ w - Y), W, LINEAR, (np.int32(3 * A),)),
    "column": lambda: Way(lambda w: squares(A @ w - Y[:, None]), np.zeros((N, 1)), LINEAR),
    "pair": lambda: Way(lambda x: squares(A @ x[0] + x[1] - Y), (W, 0.0), LINEAR + " intercept"),
    "dict": lambda: Way(
        lambda p: squares(Y - p["b"] - A @ p["w"]), {"w": W, "b": 0.0}, LINEAR + " intercept"
    ),
    "ridge": lambda: Way(lambda w: (squares(A @ w - Y) + 0.3 * w @ w) / M, W, LINEAR),
    "prior": lambda: Way(lambda w: squares(A @ w - Y) + squares(A[0] * (w - 1)) + A[1] @ w, W, LINEAR),
    "weight decay": lambda: Way(
        lambda p: jax.nn.softplus(-SIGNS * (A @ p["w"] + p["b"])).mean() + 0.1 * optax.tree.norm(p) ** 2,
        {"w": W, "b": 0.0},
        SMOOTH + " intercept",
    ),
    "several outputs": lambda: Way(
        lambda x: squares(A @ x[0] + x[1] - YS), (WS, np.zeros(K)), "quadratic image matrix intercept"
    ),
    "bcoo": lambda: Way(_closed_over(sparse.BCOO.fromdense(THIN)), W, LINEAR),
    "bcoo in args": lambda: Way(lambda w, S: squares(w @ S - Y), W, LINEAR, (sparse.BCOO.fromdense(THIN.T),)),
    "bcsr": lambda: Way(lambda w, S: squares(S @ w - Y), W, LINEAR, (sparse.BCSR.fromdense(THIN),)),
    "softplus": lambda: Way(lambda w: jax.nn.softplus(-SIGNS * (A @ w)).sum(), W, SMOOTH),
    "log1p": lambda: Way(lambda w: jnp.mean(jnp.log1p(jnp.exp(A @ w)) - (Y > 0) * (A @ w)), W, SMOOTH),
    "poisson": lambda: Way(lambda w: jnp.exp(A @ w).sum() - WEIGHTS @ (A @ w), W, SMOOTH),
    "optax l2": lambda: Way(lambda w: optax.l2_loss(A @ w, Y).mean(), W, LINEAR),
    "optax huber": lambda: Way(lambda w: optax.huber_loss(A @ w, Y).mean(), W, "image matrix"),
    "optax binary": lambda: Way(lambda w: optax.sigmoid_binary_cross_entropy(A @ w, Y > 0).mean(), W, SMOOTH),
    "optax classes": lambda: Way(
        lambda p: optax.softmax_cross_entropy_with_integer_labels(A @ p["w"] + p["b"], CLASSES).mean(),
        {"w": WS, "b": np.zeros(K)},
        "image matrix intercept",
    ),
    "optax one-hot": lambda: Way(
        lambda w: optax.softmax_cross_entropy(A @ w, np.eye(K)[CLASSES]).mean(), WS, "image matrix"
    ),
    "log_softmax": lambda: Way(
        lambda w: -jax.nn.log_softmax(A @ w.T)[np.arange(M), CLASSES].mean(), WS.T, "image matrix"
    ),
    "equinox": lambda: Way(lambda m: squares(jax.vmap(m)(A)[:, 0] - Y), _equinox(1), LINEAR + " intercept"),
    "equinox scalar": lambda: Way(lambda m: squares(jax.vmap(m)(A) - Y), _equinox("scalar", False), LINEAR),
    "equinox outputs": lambda: Way(
        lambda m: squares(jax.vmap(m)(A) - YS), _equinox(K), "quadratic image matrix intercept"
    ),
    "flax": lambda: _flax_way(1, lambda z: squares(z.squeeze() - Y), LINEAR + " intercept"),
    "flax outputs": lambda: _flax_way(K, lambda z: squares(z - YS), "quadratic image matrix intercept"),
    "convolution": lambda: Way(
        lambda u: squares(jax.scipy.signal.convolve(u, KERNEL, "same") - PICTURE),
        0 * PICTURE,
        "quadratic image",
    ),
    "fft": lambda: Way(
        lambda u: jnp.sum(jnp.abs((PICTURE > 0) * jnp.fft.fft2(u) - PICTURE) ** 2),
        0 * PICTURE,
        "quadratic image",
    ),
    "complex": lambda: Way(
        lambda w: jnp.sum(jnp.abs((A + 1j * THIN) @ w - Y) ** 2), W + 0j, "quadratic image"
    ),
    "phases": lambda: Way(lambda u: jnp.sum((jnp.abs(jnp.fft.fft(u)) ** 2 - 1) ** 2), W, "image"),
    "quadratic form": lambda: Way(lambda w: w @ SQUARE @ w / 2 + A[0] @ w, W, "quadratic image"),
    "two matrices": lambda: Way(lambda w: squares(A @ w - Y) + squares(SQUARE @ w), W, "quadratic image"),
    "differences": lambda: Way(lambda w: squares(w - 1) + squares(jnp.diff(w)), W, "quadratic"),
}

NEAR_MISSES = {
    "squared coefficients": lambda: Way(lambda w: squares(A @ (w * w) - Y), W, ""),
    "scaled coefficients": lambda: Way(lambda w: squares(A @ (2 * w) - Y), W, "quadratic image"),
    "negated coefficients": lambda: Way(lambda w: squares(A @ -w - Y), W, "quadratic image"),
    "shifted coefficients": lambda: Way(lambda w: squares(A @ (w + 1) - Y), W, "quadratic image"),
    "reversed coefficients": lambda: Way(lambda w: squares(A @ w[::-1] - Y), W, "quadratic image"),
    "reshaped coefficients": lambda: Way(
        lambda w: squares(A @ w.reshape(N, K) - YS), WS.T, "quadratic image"
    ),
    "rounded coefficients": lambda: Way(lambda w: squares(A @ w.astype(jnp.bfloat16) - Y), W, ""),
    "matrix that moves": lambda: Way(lambda w: squares((A + w[0]) @ w - Y), W, ""),
    "mask that moves": lambda: Way(lambda w: squares(A @ jnp.where(w > 0, w, 0) - Y), W, ""),
    "index that moves": lambda: Way(lambda w: squares(w[jnp.argmax(w)] - 1), W, ""),
    "cube": lambda: Way(lambda w: jnp.sum((A @ w - Y) ** 3), W, SMOOTH),
    "norm, not squared": lambda: Way(lambda w: jnp.linalg.norm(A @ w - Y), W, "image"),
    "quotient": lambda: Way(lambda w: squares(A @ w - Y) / (1 + w @ w), W, "image"),
    "product with a penalty": lambda: Way(lambda w: squares(A @ w - Y) * (1 + w @ w), W, "image"),
    "coupled penalty": lambda: Way(lambda w: squares(A @ w - Y) + w.sum() ** 2, W, "quadratic image"),
    "quartic penalty": lambda: Way(lambda w: squares(A @ w - Y) + squares(w * w), W, "image"),
    "coupled samples": lambda: Way(lambda w: squares(jnp.cumsum(A @ w) - Y), W, "quadratic image"),
    "outer difference": lambda: Way(lambda w: squares(A @ w - (A @ w)[:, None] - Y), W, "quadratic image"),
    "negated intercept": lambda: Way(lambda x: squares(A @ x[0] - x[1] - Y), (W, 0.0), "quadratic image"),
    "doubled intercept": lambda: Way(lambda x: squares(A @ x[0] + 2 * x[1] - Y), (W, 0.0), "quadratic image"),
    "intercept on some": lambda: Way(
        lambda x: squares(A @ x[0] + x[1] - Y) + squares(A @ x[0]), (W, 0.0), "quadratic image"
    ),
    "intercept for each sample": lambda: Way(
        lambda x: squares(A @ x[0] + x[1] - Y), (W, Y), "quadratic image"
    ),
    "intercept down the rows": lambda: Way(
        lambda x: squares(SQUARE @ x[0] + x[1][:, None] - SQUARE), (0 * SQUARE, W), "quadratic image"
    ),
    "stopped gradient": lambda: Way(lambda w: jnp.sum((A @ w) * lax.stop_gradient(A @ w)), W, SMOOTH),
    "custom rule": lambda: Way(lambda w: squares(A @ _halves_its_slope(w) - Y), W, ""),
    "loop that multiplies": lambda: Way(lambda w: jnp.sum(lax.fori_loop(0, 3, lambda _, v: w * v, w)), W, ""),
    "scan that turns nonlinear late": lambda: Way(
        lambda w: squares(lax.scan(lambda c, u: ((c[0] + u, c[0], jnp.sin(c[1])), c[2]), (0.0,) * 3, w)[1]),
        W,
        "",
    ),
    "network": lambda: Way(
        lambda p: squares(jnp.tanh(A[:, :K] @ p[0]) @ p[1] - YS), (np.zeros((K, N)), WS), ""
    ),
    "log-determinant": lambda: Way(
        lambda S: jnp.sum(S * SQUARE) - jnp.linalg.slogdet(S + 9 * np.eye(N))[1], 0 * SQUARE, ""
    ),
}
