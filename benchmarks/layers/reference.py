"""The solutions and their gradients in float64 NumPy, with a row for each lane."""

import numpy as np

from benchmarks.layers.kinds import Kind

_TOLERANCE, _MOST_STEPS = 1e-13, 200_000
_SHIFT = 1e-7  # for the central differences of the prox: less than the distance that counts as a kink
_KINK = 1e-6  # of the norm of the prox's argument: eight roundings of float32


def solutions(kind: Kind, D: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """By FISTA with restarts, on the lanes that have not finished."""
    gram, pulls, step = D.T @ D, signals @ D, np.linalg.norm(D, 2) ** -2
    found, lanes = np.zeros_like(pulls), np.arange(len(pulls))
    x, y, age = found.copy(), found.copy(), np.zeros((len(pulls), 1))
    for _ in range(_MOST_STEPS):
        new = kind.prox(y - step * (y @ gram - pulls[lanes]), step)[0]
        going = np.linalg.norm(new - y, axis=1) > _TOLERANCE * np.linalg.norm(new, axis=1)
        age = np.where(np.sum((y - new) * (new - x), axis=1, keepdims=True) > 0, 0, age + 1)
        found[lanes] = new
        lanes, x, y, age = (rows[going] for rows in (lanes, new, new + age / (age + 3) * (new - x), age))
        if not len(lanes):
            return found
    raise RuntimeError(f"The reference did not finish {len(lanes)} lanes.")


def gradients(
    kind: Kind, D: np.ndarray, signals: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of ½‖x − target‖² in D for each lane, and whether the lane is at a kink."""
    x, identity = solutions(kind, D, signals), np.eye(D.shape[1])
    residuals = x @ D.T - signals
    u = x - residuals @ D
    columns = [kind.prox(u + shift, 1)[0] - kind.prox(u - shift, 1)[0] for shift in _SHIFT * identity]
    J = np.stack(columns, axis=2) / (2 * _SHIFT)
    # dx = J(dx − DᵀD·dx − dDᵀ·residual − Dᵀ·dD·x), and J is symmetric.
    w = (J @ np.linalg.solve(identity - (identity - D.T @ D) @ J, (x - target)[..., None]))[..., 0]
    slopes = -residuals[:, :, None] * w[:, None] - (w @ D.T)[:, :, None] * x[:, None]
    return slopes, kind.prox(u, 1)[1] <= _KINK * np.linalg.norm(u, axis=1)
