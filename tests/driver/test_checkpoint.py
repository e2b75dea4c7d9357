import errno
import os
import signal
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxminlp as jm
from jaxminlp._driver import archive, checkpoint
from jaxminlp._methods.chunks import ChunkedSearch
from tests.driver.toys import WELLS, Script, Walk, cut_short, fingerprint, found, wells

OPTIONS = {"max_evaluations": 30_000, "solutions": 3, "seed": 5}
KILLED = f"""
import os, signal, sys
import jaxminlp as jm
from jaxminlp._driver import checkpoint
from tests.driver.toys import WELLS, Walk
checkpoint.SAVE_SECONDS = 0
def kill(result):
    if result.evaluations > 12_000:
        os.kill(os.getpid(), signal.SIGKILL)
jm.solve(WELLS, Walk(), checkpoint=sys.argv[1], callback=kill, **{OPTIONS})
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    path = tmp_path_factory.mktemp("sample") / "run"
    jm.solve(WELLS, Script(), checkpoint=path)
    return path.read_bytes()


@pytest.mark.filterwarnings("error")
def test_a_killed_run_resumes_to_the_result_of_an_unbroken_one(path):
    root = Path(__file__).parents[2]
    child = subprocess.run([sys.executable, "-c", KILLED, path], cwd=root, timeout=300)
    assert child.returncode == -signal.SIGKILL
    counts = []
    resumed = jm.solve(
        WELLS, Walk(), checkpoint=path, callback=lambda r: counts.append(r.evaluations), **OPTIONS
    )
    assert counts[0] > 4000
    assert fingerprint(resumed) == fingerprint(jm.solve(WELLS, Walk(), **OPTIONS))
    assert os.listdir(path.parent) == ["run"]


@pytest.mark.quick
def test_a_run_in_many_parts_is_one_run(path):
    jm.solve(WELLS, Walk(), checkpoint=path, **OPTIONS | {"max_evaluations": 1000})
    for count in (3000, 9000):
        part = cut_short(jm.solve, count, problem=WELLS, method=Walk(), checkpoint=path, **OPTIONS)
    whole = jm.solve(WELLS, Walk(), checkpoint=path, **OPTIONS)
    assert fingerprint(whole) == fingerprint(jm.solve(WELLS, Walk(), **OPTIONS))
    assert whole.search_seconds > part.search_seconds


@pytest.mark.parametrize("limit", [{}, {"max_evaluations": 1000}, {"time_limit": 0.05}])
def test_a_spent_budget_returns_the_saved_result_without_searching(path, limit):
    first = jm.solve(WELLS, Walk(), checkpoint=path, solutions=3, **limit)
    again = jm.solve(WELLS, Walk(), checkpoint=path, solutions=3, callback=pytest.fail, **limit)
    assert (fingerprint(again), again.stop) == (fingerprint(first), first.stop)


def test_the_file_is_written_at_the_start_and_as_time_passes(path, monkeypatch):
    def saved_evaluations(_):
        counts.append(archive.read(path, "checkpoint")[0]["ledger"]["evaluations"])

    counts = []
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0)
    script = Script(found(5, 2, 1), found(9, 2, -1))
    jm.solve(WELLS, script, checkpoint=path, callback=saved_evaluations)
    assert counts == [1, 6, 10]


def test_a_full_disk_costs_neither_the_result_nor_the_last_file(path, monkeypatch):
    def fill_the_disk(_):
        def fsync(_):
            raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(os, "fsync", fsync)
        contents.append(path.read_bytes())

    contents = []
    with pytest.warns(RuntimeWarning, match="No space left"):
        result = jm.solve(WELLS, Script(found(5, 2, -1)), checkpoint=path, callback=fill_the_disk)
    assert result.x["x"] == -1
    assert path.read_bytes() == contents[0] and os.listdir(path.parent) == ["run"]


def test_a_path_that_cannot_be_written_is_refused_before_the_search(path):
    path.with_name("loop").symlink_to(path.with_name("loop"))
    for bad in (
        path / "missing" / "run",
        path.parent,
        path.with_name("a" * 300),
        path.with_name("loop"),
    ):
        with pytest.raises(ValueError, match=str(path.parent)):
            jm.solve(WELLS, Script(pytest.fail), checkpoint=bad)


@pytest.mark.parametrize("number", [errno.EROFS, errno.ENOSPC, errno.EPERM])
def test_a_file_that_cannot_be_replaced_is_refused_before_the_search(path, monkeypatch, number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    jm.solve(WELLS, Script(), checkpoint=path)
    monkeypatch.setattr(os, "replace", fail)
    with pytest.raises(ValueError, match=f"Cannot write the checkpoint.*{os.strerror(number)}"):
        jm.solve(WELLS, Script(pytest.fail), checkpoint=path, time_limit=9)
    assert os.listdir(path.parent) == ["run"]


def test_a_read_only_file_is_refused_before_a_black_box_is_called(path, monkeypatch):
    path.touch()
    monkeypatch.setattr(os, "access", lambda *_: False)  # a mode would not stop the superuser
    with pytest.raises(ValueError, match=r"Cannot write the checkpoint.*Permission denied"):
        jm.solve(jm.Problem(jm.black_box(pytest.fail), jm.Real(0, 1)), checkpoint=path)
    with pytest.raises(PermissionError, match=str(path)):
        jm.solve(WELLS, Script()).save(path)


@pytest.mark.parametrize("mode", [0o600, 0o666])
@pytest.mark.parametrize("kind", ["checkpoint", "result"])
def test_rewriting_keeps_the_mode_and_syncs_the_file_and_then_its_folder(
    path, monkeypatch, kind, mode
):
    def write():
        result = jm.solve(WELLS, Script(), checkpoint=path if kind == "checkpoint" else None)
        return kind == "result" and result.save(path)

    write()
    path.chmod(mode)
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor)))
    write()
    assert stat.S_IMODE(path.stat().st_mode) == stat.S_IMODE(synced[0].st_mode) == mode
    assert [s.st_ino for s in synced[-2:]] == [path.stat().st_ino, path.parent.stat().st_ino]


def test_a_proof_is_kept_unless_an_earlier_revision_stored_it(path, monkeypatch):
    script = Script(found(5, 2, 1, exhausted=True, bound=0.46))
    jm.solve(WELLS, script, checkpoint=path)
    assert jm.solve(WELLS, script, checkpoint=path).status == "optimal"
    monkeypatch.setattr(checkpoint, "SEARCH_REVISION", checkpoint.SEARCH_REVISION + 1)
    with pytest.warns(RuntimeWarning, match="another release"):
        result = jm.solve(WELLS, script, checkpoint=path, max_evaluations=6)
    assert (result.status, result.bound, result.x["x"], result.evaluations) == (
        "feasible",
        -np.inf,
        1,
        6,
    )


def test_a_refuted_bound_stays_void_when_the_run_is_resumed(path):
    script = Script(found(5, 2, 1, bound=0.4), found(9, 2, -1, exhausted=True, bound=0.26))
    for _ in range(2):
        result = jm.solve(WELLS, script, checkpoint=path)
        assert (result.status, result.stop, result.bound) == ("feasible", "exhausted", -np.inf)
        assert not result.bound_history.bound.size


def test_tiny_objectives_are_told_apart(path):
    jm.solve(jm.Problem(lambda x: 1e-40 * x, jm.Real(0, 1)), Script(), checkpoint=path)
    with pytest.raises(ValueError, match="the functions differ"):
        jm.solve(jm.Problem(lambda x: -1e-40 * x, jm.Real(0, 1)), Script(), checkpoint=path)


@given(st.floats(0, 0.999))
def test_a_truncated_file_is_refused_by_name_and_left_alone(path, sample, share):
    path.write_bytes(content := sample[: int(share * len(sample))])
    with pytest.raises(ValueError, match=f"{path} is truncated"):
        jm.solve(WELLS, Walk(), checkpoint=path)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("problem", "options", "part"),
    [
        (wells(depth=0.11), {}, "functions"),
        (wells(sense="max"), {}, "senses"),
        (WELLS.with_bounds({"x": 0}), {}, "bounds"),
        (jm.Problem(lambda x: x, jm.Real(0, 1)), {}, "variables"),
        (WELLS, {"tolerance": 1e-3}, "tolerances"),
    ],
)
def test_a_file_of_another_problem_is_refused_and_left_alone(path, sample, problem, options, part):
    path.write_bytes(sample)
    with pytest.raises(ValueError, match=f"{path} belongs to another problem: the {part} differ"):
        jm.solve(problem, Walk(), checkpoint=path, **options)
    assert path.read_bytes() == sample


def test_other_params_are_another_problem(path):
    problem = jm.Problem(lambda x, p: np.array(1.0) * x * (x > p), jm.Real(0, 1), params=2.0)
    jm.solve(problem, Script(), checkpoint=path)
    with pytest.raises(ValueError, match="the params differ"):
        jm.solve(problem.with_params(3.0), Script(), checkpoint=path)


def test_other_files_are_told_apart(path, monkeypatch):
    jm.solve(WELLS, Script()).save(path)
    with pytest.raises(ValueError, match="'jaxminlp result' file, not a checkpoint"):
        jm.solve(WELLS, Script(), checkpoint=path)
    monkeypatch.setitem(archive.FORMAT_VERSIONS, "result", 1)
    with pytest.raises(ValueError, match=r"format version 3.*Upgrade"):
        jm.load_result(path)


def test_an_inner_state_that_no_longer_fits_gives_way_to_the_good_points(path):
    def report_starts(setting):
        assert setting.starts[:2].tolist() == [[2, -1], [1, 1]]
        return found(7, 2, -1.01)

    options = {"checkpoint": path, "solutions": 2}
    jm.solve(WELLS, Script(found(9, 2, -1), optima=np.ones((1, 2))), max_evaluations=10, **options)
    with pytest.warns(RuntimeWarning, match="goes on from its best points"):
        result = jm.solve(WELLS, Script(report_starts), **options)
    assert result.history.evaluations.tolist() == [1, 10, 17]


def test_a_new_start_counts_on_resuming(path):
    jm.solve(WELLS, Script(found(9, 2, 1)), checkpoint=path)
    with pytest.warns(RuntimeWarning, match="other options"):
        result = jm.solve(WELLS, Script(), checkpoint=path, x0={"n": 2, "x": -1})
    assert result.x["x"] == -1


def test_a_run_cut_off_in_mid_chunk_resumes_along_the_same_path(path, monkeypatch):
    def cut_off(search, allowance):
        if search._restarts == 2:
            raise KeyboardInterrupt
        return advance(search, allowance)

    advance = ChunkedSearch.advance
    with monkeypatch.context() as patch:
        patch.setattr(ChunkedSearch, "advance", cut_off)
        part = jm.solve(WELLS, Walk(), checkpoint=path, **OPTIONS)
    spent = jm.solve(WELLS, Walk(), checkpoint=path, **OPTIONS | {"max_evaluations": 1})
    assert fingerprint(spent) == fingerprint(part) and len(part.solutions) > 1
    whole = jm.solve(WELLS, Walk(), checkpoint=path, **OPTIONS)
    assert fingerprint(whole) == fingerprint(jm.solve(WELLS, Walk(), **OPTIONS))
