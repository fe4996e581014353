"""`save_state` and `load_state`: round trips, failed saves, and files that must be refused."""

import functools
import io
import os
import pickle
import stat
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox
from jaxprox import load_state, losses, prox, save_state
from jaxprox.storage.migration import VERSION
from tests.driver.support import regression

A, B = regression()


class Own(NamedTuple):
    x: Any
    residual: Any = 0.5
    more: Any = None


class Other(NamedTuple):
    x: Any
    residual: Any = 0.5
    more: Any = None


SMALL = Own(np.array([1.0, 2.0]), np.array(0.5))


def run(start, weight=2.0, A=A, **options):
    return jaxprox.solve(losses.LeastSquares(A, B), prox.L1(weight), start, max_steps=3, **options)


@functools.cache
def state():
    return jax.jit(run)(None).state


def content(state):
    file = io.BytesIO()
    save_state(file, state)
    return file.getvalue()


def edited(state, **changes):
    """The state's file with entries changed, or removed by None."""
    with np.load(io.BytesIO(content(state))) as saved:
        return npz(**{name: item for name, item in (dict(saved) | changes).items() if item is not None})


def npz(**arrays):
    file = io.BytesIO()
    np.savez(file, **arrays)
    return io.BytesIO(file.getvalue())


def assert_round_trip(state):
    loaded = load_state(io.BytesIO(content(state)), jax.eval_shape(lambda: state))
    chex.assert_trees_all_equal(loaded, state, strict=True)


@pytest.mark.parametrize("name", ["state.npz", "no suffix", "state.ckpt", "é" * 120])
@pytest.mark.parametrize("kind", [str, lambda path: path], ids=["str", "Path"])
def test_the_file_has_exactly_the_given_path(name, kind, tmp_path):
    save_state(kind(tmp_path / name), SMALL)
    save_state(kind(tmp_path / name), state())
    assert os.listdir(tmp_path) == [name]
    chex.assert_trees_all_equal(load_state(kind(tmp_path / name), state()), state(), strict=True)


def test_an_open_file_stays_open_and_numpy_can_read_it(tmp_path):
    with open(tmp_path / "state", "w+b") as file:
        save_state(file, state())
        with pytest.raises(ValueError, match="already read to its end"):
            load_state(file, state())
        file.seek(0)
        chex.assert_trees_all_equal(load_state(file, state()), state(), strict=True)
        assert not file.closed
    with np.load(tmp_path / "state") as saved:
        assert saved["format_version"] == VERSION
        chex.assert_trees_all_equal(saved[".point.x"], state().x)


@pytest.mark.slow
def test_batches_make_the_round_trip():
    weights = np.array([3.0, 1.0])
    assert_round_trip(jax.vmap(lambda weight: run(None, weight, method="ista"))(weights).state)
    assert_round_trip(jaxprox.path(losses.LeastSquares(A, B), prox.L1, weights, method="ista").state)


def test_any_leaf_of_a_users_state_makes_the_round_trip():
    x = {"a/b": jnp.array([1 + 2j]), "é'": [jnp.zeros((0, 3)), None], "file": jnp.array([np.nan, -np.inf])}
    more = (jnp.full((2, 3), 1.5, jnp.bfloat16), jnp.bfloat16(3), jnp.array(True), jnp.uint8(200))
    assert_round_trip(Own(x, jnp.float32(1), more))
    numbers = Own(1.5, np.inf, (3, True))
    chex.assert_trees_all_equal(load_state(io.BytesIO(content(numbers)), numbers), numbers)
    chex.assert_trees_all_equal(load_state(io.BytesIO(content(SMALL)), SMALL), SMALL, strict=True)


@pytest.mark.x64
def test_random_keys_make_the_round_trip():
    keys = jax.random.key(1), jax.random.split(jax.random.key(2, impl="rbg"), 3)
    own = SMALL._replace(more=keys)
    loaded = load_state(io.BytesIO(content(own)), jax.eval_shape(lambda: own)).more
    assert [key.dtype for key in loaded] == [key.dtype for key in keys]
    chex.assert_trees_all_equal(*(jax.tree.map(jax.random.key_data, tree) for tree in (loaded, keys)))


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("error", [OSError("The disk is full"), KeyboardInterrupt()], ids=type)
def test_a_failed_save_leaves_the_earlier_file_whole(step, error, tmp_path, monkeypatch):
    def fail(*arguments):
        raise error

    file = tmp_path / "state.npz"
    save_state(file, SMALL)
    before = file.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(type(error)):
        patch.setattr(os, step, fail)
        save_state(file, state())
    assert (os.listdir(tmp_path), file.read_bytes()) == (["state.npz"], before)


def test_saving_keeps_a_link_and_the_permissions(tmp_path):
    file, link = tmp_path / "state.npz", tmp_path / "latest"
    save_state(file, state())
    file.chmod(0o640)
    link.symlink_to(file)
    save_state(link, SMALL)
    assert link.is_symlink() and stat.S_IMODE(file.stat().st_mode) == 0o640
    chex.assert_trees_all_equal(load_state(file, SMALL), SMALL)


def test_a_bad_path_is_named(tmp_path):
    for function in (save_state, load_state):
        with pytest.raises(FileNotFoundError, match=r"absent.state\.npz"):
            function(tmp_path / "absent" / "state.npz", SMALL)
        with pytest.raises(IsADirectoryError):
            function(tmp_path, SMALL)
        for file in (io.StringIO(), None, 3):
            with pytest.raises(TypeError, match="`file` must be a path, or a file opened in binary mode"):
                function(file, SMALL)


def test_what_is_no_state_is_refused_before_anything_is_written(tmp_path):
    file, sol = tmp_path / "state.npz", jax.eval_shape(run, None)
    for wrong, cause in [
        (sol, "is a Solution. Pass its `state`"),
        (A, "must be the `state` of a solution"),
        (Own(A, more="text"), r"\.more` must be a number"),
        (Own(np.array([None])), r"\.x` must be a number"),
    ]:
        with pytest.raises(TypeError, match=f"`state.*{cause}"):
            save_state(file, wrong)
        with pytest.raises(TypeError, match=f"`like.*{cause}"):
            load_state(file, wrong)
    with pytest.raises(TypeError, match="holds no values"):
        save_state(file, sol.state)
    with pytest.raises(TypeError, match="holds no values"):
        jax.jit(lambda state: save_state(file, state))(SMALL)
    assert not os.listdir(tmp_path)


def test_a_truncated_file_is_refused():
    whole = content(SMALL)
    for length in range(1, len(whole)):
        with pytest.raises(ValueError, match="is damaged"):
            load_state(io.BytesIO(whole[:length]), SMALL)


def test_no_changed_byte_changes_the_state():
    whole, refused = content(SMALL), 0
    for place in range(len(whole)):
        for bits in (0x01, 0xFF):
            damaged = bytearray(whole)
            damaged[place] ^= bits
            try:
                loaded = load_state(io.BytesIO(damaged), SMALL)
            except ValueError as error:
                assert "damaged" in str(error), (place, bits)
                refused += 1
            else:  # a byte that says nothing, such as a date
                chex.assert_trees_all_equal(loaded, SMALL, strict=True)
    assert refused > len(whole)


def test_a_foreign_file_is_refused(tmp_path):
    np.save(tmp_path / "array.npy", A)
    with pytest.raises(ValueError, match=r"array\.npy' is damaged, or is not a saved state"):
        load_state(tmp_path / "array.npy", SMALL)
    for file in [
        io.BytesIO(b"x,y\n1,2\n"),
        npz(),
        npz(A=A, b=B),
        npz(format_version=99, A=A),
        edited(SMALL, format_version="2"),
        edited(SMALL, format_version=[2, 2]),
        edited(SMALL, format_version=0),
        edited(SMALL, format_version=None),
        edited(SMALL, kind=None),
    ]:
        with pytest.raises(ValueError, match="is not a saved state"):
            load_state(file, SMALL)


class Witness:
    """Unpickling it makes a folder."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_loading_never_unpickles(tmp_path):
    witness = Witness(tmp_path / "unpickled")
    inside = (edited(SMALL, **{name: np.array(witness)}) for name in (".x", "kind", "format_version"))
    for file in [io.BytesIO(pickle.dumps(witness)), *inside]:
        with pytest.raises(ValueError, match="is not a saved state"):
            load_state(file, SMALL)
    assert not os.listdir(tmp_path)


def test_a_newer_format_is_named():
    with pytest.raises(ValueError, match=f"format version {VERSION + 1}.*Upgrade jaxprox"):
        load_state(edited(state(), format_version=VERSION + 1), state())


def test_a_file_of_the_present_version_gets_no_stand_in():
    with pytest.raises(ValueError, match=r"lacks \.metric\.diagonal"):
        load_state(edited(state(), **{".metric.diagonal": None}), state())


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "sr2_fista"}, r"another method.*lacks \.vertex\.x"),
        ({"A": A[:, :5]}, r"another shape: \.point\.x has the shape \(12,\), and in `like` \(5,\)"),
        ({"A": A.astype(np.float32)}, r"another precision: \.point\.x has the dtype float64.*float32"),
    ],
)
def test_the_state_of_another_solve_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        load_state(io.BytesIO(content(state())), jax.eval_shape(lambda: run(None, **options).state))


@pytest.mark.x64
def test_float64_is_not_rounded_when_x64_is_off():
    file = io.BytesIO(content(state()))
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"another precision.*Enable x64"):
        load_state(file, jax.eval_shape(lambda: run(None).state))


def test_two_methods_with_the_same_leaves_are_told_apart():
    with pytest.raises(ValueError, match="holds the class Own, where `like` has Other"):
        load_state(io.BytesIO(content(SMALL)), Other(*SMALL))
