"""Gradients and proximal maps in NumPy, so that results are checked without the library."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pywt
from scipy.optimize import brentq
from scipy.special import expit

Map = Callable[[np.ndarray], np.ndarray]
Prox = Callable[[np.ndarray, float], np.ndarray]


def least_squares(A: Any, b: np.ndarray) -> Map:
    """The gradient of ½‖Ax − b‖²."""
    return lambda x: A.T @ (A @ x - b)


def logistic(A: Any, y: np.ndarray, scale: float = 1.0, ridge: float = 0.0) -> Map:
    """The gradient of scale·Σ log(1 + exp(−y·Ax)) + ridge·‖x‖²/2."""
    return lambda x: ridge * x - scale * (A.T @ (y * expit(-y * (A @ x))))


def soft(v: np.ndarray, threshold: float) -> np.ndarray:
    """Soft thresholding."""
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def l1(weight: float) -> Prox:
    """The prox of weight·‖x‖₁."""
    return lambda v, step: soft(v, step * weight)


def simplex(v: np.ndarray, total: float) -> np.ndarray:
    """The projection onto a simplex, by sorting."""
    shift = np.max((np.cumsum(np.sort(v)[::-1]) - total) / np.arange(1, v.size + 1))
    return np.maximum(v - shift, 0)


def l1_ball(radius: float) -> Prox:
    """The projection onto an ℓ1 ball."""
    return lambda v, _: v if np.abs(v).sum() <= radius else np.sign(v) * simplex(np.abs(v), radius)


def box_hyperplane(radius: float, a: np.ndarray) -> Prox:
    """The projection onto |x| ≤ radius and ⟨a, x⟩ = 0, for a with entries ±1."""

    def project(v: np.ndarray, _: float) -> np.ndarray:
        reach = np.abs(v).max() + radius
        shift = brentq(lambda t: a @ np.clip(v - t * a, -radius, radius), -reach, reach, xtol=1e-18)
        return np.clip(v - shift * a, -radius, radius)

    return project


def mcp(weight: float, gamma: float) -> Prox:
    """The prox of MCP."""
    return lambda v, step: np.where(
        np.abs(v) > gamma * weight, v, soft(v, step * weight) / (1 - step / gamma)
    )


def scad(weight: float, a: float) -> Prox:
    """The prox of SCAD."""

    def shrink(v: np.ndarray, step: float) -> np.ndarray:
        middle = soft(v, step * a * weight / (a - 1)) / (1 - step / (a - 1))
        small, large = np.abs(v) <= (1 + step) * weight, np.abs(v) > a * weight
        return np.select([small, large], [soft(v, step * weight), v], middle)

    return shrink


def wavelet(shape: tuple[int, ...], name: str, levels: int) -> tuple[Map, Map]:
    """An orthogonal wavelet transform and its inverse, from PyWavelets."""

    def analyse(x: np.ndarray) -> Any:
        return pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels))

    layout = analyse(np.zeros(shape))[1]
    return (
        lambda x: analyse(x)[0],
        lambda c: pywt.waverecn(pywt.array_to_coeffs(c, layout), name, "periodization"),
    )
