"""When islands wait for each other, and what survives when one fails. The searches are toys."""

import random
import threading
import time
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxminlp as jm
from jaxminlp._methods.search import Progress, Search
from tests.driver.toys import WELLS, Walk, cut_short, fingerprint

pytestmark = [pytest.mark.usefixtures("any_devices"), pytest.mark.filterwarnings("error")]


@dataclass(frozen=True)
class Uneven(Walk):
    """Its islands differ in their evaluations for the same work, and migrants steer them."""

    before_step: object = None

    def __repr__(self):
        return "Uneven()"

    def _search(self, setting):
        return _UnevenSearch(setting, self.before_step)


class _UnevenSearch(Search):
    def __init__(self, setting, before_step):
        self.setting, self.before_step = setting, before_step
        self.steps, self.x, self.fun, self.migrations = 0, 0.5, np.inf, 0

    def advance(self, allowance):
        island = self.setting.island
        if self.before_step:
            self.before_step(island, self.steps)
        self.steps += 1
        count = self.steps * (1 + 2 * island)
        progress = Progress(count, work=900.0 * self.steps)
        noise = np.random.default_rng([island, int(self.steps), int(self.migrations)]).normal()
        point = self.setting.check(np.array([2, self.x + noise / 20]))
        if point.fun >= self.fun:
            return progress
        self.x, self.fun = point.x[1], point.fun
        return progress._replace(improvements=[(point.x, count)])

    def adopt(self, points):
        self.migrations += 1

    def unreported_optima(self):
        return ()

    def snapshot(self):
        return {"all": np.array([self.steps, self.x, self.fun, self.migrations])}

    def restore(self, arrays):
        self.steps, self.x, self.fun, self.migrations = arrays["all"]


def dawdle(*_):
    time.sleep(2e-3 * random.random() ** 4)


@settings(max_examples=8)
@given(st.integers(2, 4), st.integers(400, 700), st.sampled_from([None, 0.5]))
def test_a_budget_fixes_the_result_and_is_spent(tmp_path_factory, count, budget, target):
    options = {"problem": WELLS, "devices": count, "max_evaluations": budget, "target": target}
    whole = jm.solve(method=Uneven(), **options)
    assert whole.stop == "target" or budget <= whole.evaluations < budget + count**2
    options["checkpoint"] = tmp_path_factory.mktemp("uneven") / "run"
    cut_short(jm.solve, 5, method=Uneven(before_step=dawdle), **options)
    assert fingerprint(jm.solve(method=Uneven(before_step=dawdle), **options)) == fingerprint(whole)


@pytest.mark.parametrize(
    ("limit", "steps"), [({"time_limit": np.inf}, 500), ({"max_evaluations": 1e9}, 4)]
)
def test_an_island_passes_a_stuck_one_by_two_rounds_or_without_end(limit, steps):
    is_ahead = threading.Event()

    def before_step(island, step):
        if island == 1:
            assert is_ahead.wait(60)
        elif step == steps - 1:
            is_ahead.set()

    method = Uneven(before_step=before_step)
    result = jm.solve(WELLS, method, devices=2, callback=lambda _: is_ahead.is_set(), **limit)
    assert result.evaluations >= steps


def test_what_an_island_found_before_it_failed_reaches_the_caller():
    def before_step(island, step):
        if island == 0:
            has_failed.wait(60)
        elif step == 30:
            raise ArithmeticError

    has_failed = threading.Event()
    with pytest.raises(ArithmeticError) as caught:
        jm.solve(WELLS, Uneven(before_step=before_step), devices=2, time_limit=np.inf)
    has_failed.set()
    result = caught.value.result
    assert result.evaluations == 1 + 30 * 3 and len(result.history.fun) > 1
