"""The cache of compiled code is private, capped and never fatal."""

import stat

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxminlp as jm

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error")]


@pytest.fixture(autouse=True)
def own_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    before = dict(jax.config.values)
    yield
    for name, value in before.items():
        if jax.config.values[name] != value:
            jax.config.update(name, value)
    compilation_cache.reset_cache()


def compile_something(number):
    assert jax.jit(lambda x: x + number)(np.float32(1)) == 1 + number


def test_it_lives_in_a_private_folder_under_xdg(tmp_path):
    compile_something(1)  # JAX has now looked at its options once
    folder = jm.enable_compilation_cache()
    compile_something(2)
    assert folder == tmp_path / "xdg" / "jaxminlp"
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert len(list(folder.glob("*-cache"))) == 1


@pytest.mark.parametrize("value", ["", "relative"])
def test_an_invalid_xdg_value_is_ignored(tmp_path, monkeypatch, value):
    monkeypatch.setenv("XDG_CACHE_HOME", value)
    assert jm.enable_compilation_cache() == tmp_path / "home" / ".cache" / "jaxminlp"


def test_it_stays_under_its_cap():
    folder = jm.enable_compilation_cache()
    compile_something(1)
    [first] = folder.glob("*-cache")
    jm.enable_compilation_cache(max_bytes=int(2.5 * first.stat().st_size))
    for number in (2, 3, 4):
        compile_something(number)
    assert len(list(folder.glob("*-cache"))) == 2 and not first.exists()


def test_a_half_written_entry_does_not_block_others():
    folder = jm.enable_compilation_cache()
    (folder / "half-cache").write_bytes(b"cut sh")
    (folder / "notes.txt").touch()
    jm.enable_compilation_cache()
    compile_something(1)
    assert [entry.name[:3] for entry in folder.glob("*-cache")] == ["jit"]
    assert (folder / "notes.txt").exists()


def test_a_folder_that_cannot_be_used_is_only_a_warning(tmp_path):
    (tmp_path / "xdg").touch()
    (tmp_path / "open").mkdir()
    (tmp_path / "open").chmod(0o777)
    before = jax.config.values["jax_compilation_cache_dir"]
    for folder, cause in [(None, "Not a directory"), (tmp_path / "open", "other users can write")]:
        with pytest.warns(UserWarning, match=cause):
            assert jm.enable_compilation_cache(folder) is None
    assert jax.config.values["jax_compilation_cache_dir"] == before
