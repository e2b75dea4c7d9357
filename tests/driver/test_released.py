"""Nothing that an earlier release offered or stored is lost."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxminlp as jm
from tests.driver import released
from tests.driver.toys import Script

SAMPLES = Path(__file__).with_name("samples") / "0.1.0"
pytestmark = pytest.mark.filterwarnings("ignore:The checkpoint .* another release")


def expected(name):
    return json.loads((SAMPLES / f"{name}.json").read_text())


def test_every_released_name_argument_and_flag_exists():
    assert set((SAMPLES / "names.txt").read_text().splitlines()) - released.names() == set()


@pytest.mark.parametrize("name", released.runs())
def test_a_released_result_opens_whole(name):
    result = jm.load_result(SAMPLES / f"{name}.result")
    assert json.loads(result.to_json()).items() >= expected(name).items()
    assert f"{result.fun:.10g}" in str(result)


@pytest.mark.parametrize("name", released.runs())
def test_a_released_checkpoint_opens_with_its_points_history_and_counts(name, tmp_path):
    path = shutil.copy(SAMPLES / f"{name}.checkpoint", tmp_path)
    saved = jm.load_result(SAMPLES / f"{name}.result")
    for _ in range(2):  # the second time from the file as this release has rewritten it
        result = jm.solve(**released.runs()[name] | {"devices": None}, checkpoint=path)
        assert (result.evaluations, result.failures) == (saved.evaluations, saved.failures)
        assert result.search_seconds >= saved.history.seconds[-1]
        ours, theirs = (
            jax.tree.leaves((r.x, r.fun, r.shared, r.solutions, r.history)) for r in (result, saved)
        )
        np.testing.assert_allclose(np.hstack(ours), np.hstack(theirs), 1e-12, 1e-14)


def test_a_released_checkpoint_or_result_is_a_start_for_a_better_answer(tmp_path):
    path = shutil.copy(SAMPLES / "subspace.checkpoint", tmp_path)
    saved = jm.load_result(SAMPLES / "subspace.result")
    assert jm.solve(released.BEAM, Script(), x0=saved).fun == pytest.approx(saved.fun, abs=1e-14)
    later = jm.solve(released.BEAM, checkpoint=path, max_evaluations=saved.evaluations + 5000)
    assert later.fun > saved.fun and later.fun == pytest.approx(-3 / 7 * 4 / 3)
    np.testing.assert_array_equal(later.history.fun[: len(saved.history.fun)], saved.history.fun)


def test_a_black_box_is_not_asked_again_what_a_released_checkpoint_knows(tmp_path):
    path = shutil.copy(SAMPLES / "black-box.checkpoint", tmp_path)
    with np.load(path) as file:
        known = set(map(tuple, file["points"]))
    options, calls = released.runs()["black-box"], []
    options["problem"]._model.shared.prepared = lambda points: calls.append(points[0]) or points[0]
    result = jm.solve(**options | {"max_evaluations": 100}, checkpoint=path)
    assert (result.evaluations, len(calls), len(known)) == (100, 40, 60)
    assert not known & {tuple(map(float, v)) for (v,) in calls}
