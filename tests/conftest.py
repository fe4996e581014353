"""Tests run with float64 available, strict promotion rules, and four simulated devices."""

import os

import jax
import pytest

# The suite's time is compilation, so LLVM's optimiser is turned down. Speed is measured in benchmarks/.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(autouse=True)
def strict_promotion(request):
    """Peers and examples are not written for strict promotion: their tests are marked `lenient`."""
    if request.node.get_closest_marker("lenient"):
        yield
        return
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
