"""Stands for `flax.nnx`, and skips the test that uses it if Flax cannot be imported.

Flax uses private names of JAX, so it often breaks for a while on the newest JAX. Its tests are marked
`versions`, and so also run on the oldest.
"""

import pytest


def require():
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def __getattr__(name):
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(require(), name)
