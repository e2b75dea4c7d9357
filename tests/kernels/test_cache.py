"""The cache of compiled code is private, capped and never fatal."""

import json
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxminlp as jm
from jaxminlp._kernels import cache
from jaxminlp._kernels.compile import Clock

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error")]


@pytest.fixture(autouse=True)
def own_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    monkeypatch.setattr(cache, "_settings", cache._Settings())
    before = dict(jax.config.values)
    yield
    for name, value in before.items():
        if jax.config.values[name] != value:
            jax.config.update(name, value)
    compilation_cache.reset_cache()


def compile_something(number):
    assert jax.jit(lambda x: x + number)(np.float32(1)) == 1 + number


def is_made(key, size=1):
    """Whether the cache had to make an entry afresh."""
    made, value = [], np.random.default_rng(0).bytes(size)
    assert cache.through(key, lambda: made.append(key) or value) == value
    return bool(made)


def test_it_is_on_by_default_and_private(tmp_path):
    assert [is_made(key) for key in "aab"] == [True, False, True]
    folder = tmp_path / "xdg" / "jaxminlp"
    assert [stat.S_IMODE(p.stat().st_mode) for p in [folder, *folder.iterdir()]] == [
        0o700,
        0o600,
        0o600,
    ]


def test_one_setting_turns_it_off(tmp_path, without_cache):
    assert is_made("a") and is_made("a")
    assert not (tmp_path / "xdg").exists()


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:40] + b"?" + b[41:]]
)
def test_a_damaged_entry_is_made_again(tmp_path, damage):
    is_made("a", 99)
    [entry] = (tmp_path / "xdg" / "jaxminlp").iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [is_made("a", 99), is_made("a", 99)] == [True, False]


def test_the_entries_used_least_recently_make_room():
    cache._settings.max_bytes = 25_000
    is_made("a", 10_000), is_made("b", 10_000)
    for entry in cache._default_folder().iterdir():
        os.utime(entry, (0, 0))
    assert [is_made(key, 10_000) for key in "acab"] == [False, True, False, True]


def test_a_default_folder_that_is_unusable_or_shared_is_passed_over(tmp_path):
    (tmp_path / "xdg").touch()
    assert is_made("a") and is_made("a")
    (tmp_path / "xdg").unlink()
    assert [is_made("a"), is_made("a")] == [True, False]
    (tmp_path / "xdg" / "jaxminlp").chmod(0o777)
    assert is_made("a")


def test_writers_at_the_same_time_never_show_a_part_of_an_entry():
    cache._settings.max_bytes = 250_000
    with ThreadPoolExecutor(8) as pool:
        made = list(pool.map(lambda k: is_made(str(k % 3), 100_000), range(200)))
    assert 3 <= sum(made) < 200


def test_executables_differ_by_their_constants():
    found = [Clock().call({}, "sum", lambda x, k=k: x + k, np.float32(1)) for k in (1, 2, 1)]
    assert found == [2, 3, 2]
    assert len(list(cache._default_folder().iterdir())) == 2


@pytest.mark.quick
def test_an_executable_from_the_cache_gives_results_of_the_usual_type():
    fresh, loaded = (Clock().call({}, "double", lambda x: 2 * x, np.float32(1)) for _ in range(2))
    assert jax.typeof(loaded) == jax.typeof(fresh)


SOLVE = """
import json, jaxminlp as jm
from jaxminlp._kernels import compile
from problems.nema_2 import problem
compiled, original = [], compile._compiled
compile._compiled = lambda lowered: compiled.append(1) or original(lowered)
result = jm.solve(problem, max_evaluations=5000)
print(json.dumps([len(compiled), result.fun, result.history.evaluations.tolist()]))
"""


def test_the_answer_is_the_same_with_the_cache_cold_warm_or_off(request):
    def solve(**settings):
        options = {"env": os.environ | settings, "cwd": request.config.rootpath}
        return json.loads(subprocess.check_output([sys.executable, "-c", SOLVE], **options))

    cold, warm, off = solve(), solve(), solve(JAX_ENABLE_COMPILATION_CACHE="false")
    assert cold[1:] == warm[1:] == off[1:]
    assert warm[0] == 0 < cold[0] == off[0]


def test_that_of_jax_is_put_in_the_same_private_folder_under_xdg(tmp_path):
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
