"""Every choice that depends on the kind of device.

An accelerator waits for the host at each turn of a loop whose length is not fixed, and launches a kernel for
each operation, however small. A CPU does neither, but has few cores. The accelerators' figures are estimates
from that reasoning: none was measured on such a device.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox.numerics.dtypes import PyTree, is_traced


class Choices(NamedTuple):
    """How to compute on one kind of device.

    Attributes:
        parallel: Whether to prefer sorts, prefix sums and loops of fixed length to loops that end early.
        capacity: The entries of state that a batch needs to fill the device. Dropping lanes from a smaller
            one saves no time.
        least_work: The entries of a matrix from which its products outweigh the launches of a step, so that
            working sets can pay.
        native_float64: False if float64 is a pair of float32, with their range, and no FFT.
    """

    parallel: bool
    capacity: int
    least_work: int
    native_float64: bool = True


_CPU = Choices(parallel=False, capacity=0, least_work=0)
# A step launches kernels for about 200 µs. At 2 TB/s, that is the time to read 1e8 entries once. It is also
# that to read and write 2**24 entries three times.
_GPU = Choices(parallel=True, capacity=2**24, least_work=10**8)
_TPU = _GPU._replace(native_float64=False)

BLOCK = 16  # trials between two waits for the host. Half a block is wasted at each termination check


def name() -> str:
    """The platform that computes: that of `jax.default_device`, or else JAX's default."""
    device = jax.config.jax_default_device
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def choices() -> Choices:
    """Those of the present platform. JAX traces a jitted function again if that changes."""
    return {"cpu": _CPU, "tpu": _TPU}.get(name(), _GPU)


def beside(data: PyTree) -> contextlib.AbstractContextManager[Any]:
    """A context whose platform is that of the data, if the user has placed them. A trace shows no place."""
    placed = (a for a in jax.tree.leaves(data) if not is_traced(a) and getattr(a, "committed", False))
    own = next((device.platform for array in placed for device in array.devices()), name())
    return contextlib.nullcontext() if own == name() else jax.default_device(own)


def is_cpu() -> bool:
    """Whether the platform is the CPU."""
    return name() == "cpu"


def on_one_cpu() -> bool:
    """Whether a loop over lanes or rows costs nothing. An accelerator, or a mesh, needs one large product."""
    return is_cpu() and jax.device_count() == 1


def is_native(dtype: Any) -> bool:
    """Whether the device has this real or complex type in its hardware."""
    return choices().native_float64 or jnp.finfo(dtype).bits < 64


class Range(NamedTuple):
    """The least normal number of a type, and its greatest."""

    tiny: Any
    max: Any


def range_of(dtype: Any) -> Range:
    """The range that a floating type has on the device."""
    own = jnp.finfo(dtype)
    limits = own if is_native(dtype) else jnp.finfo(np.float32)
    return Range(own.dtype.type(limits.tiny), own.dtype.type(limits.max))
