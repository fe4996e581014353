"""Keeps `make test` short, where a long list of parameters runs much the same code."""

import pytest


def sampled(argument, values, quick):
    """Parametrises `argument` over names, or entries with a `name`. Those not in `quick` are marked slow."""
    named = [(getattr(value, "name", value), value) for value in values]
    assert set(quick) <= {name for name, _ in named}, quick
    return pytest.mark.parametrize(
        argument,
        [
            pytest.param(value, id=name, marks=() if name in quick else pytest.mark.slow)
            for name, value in named
        ],
    )
