"""Tests run with strict promotion rules."""

import jax
import pytest


@pytest.fixture(autouse=True)
def strict_promotion(request):
    """Peers and examples are not written for strict promotion: their tests are marked `lenient`."""
    if request.node.get_closest_marker("lenient"):
        yield
        return
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
