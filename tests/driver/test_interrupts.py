import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxminlp as jm
from jaxminlp._driver import solve as loop
from jaxminlp._presolve.structure import structure_of
from tests.driver.toys import WELLS, Script, Walk, fingerprint, found, wells


@pytest.fixture(autouse=True)
def ctrl_c_as_in_a_terminal():
    """A shell starts its background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.quick
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_lets_the_chunk_end_and_returns_its_best(number, monkeypatch):
    monkeypatch.setattr(loop, "STEP_GRACE", np.inf)

    def signalled(_):
        signal.raise_signal(number)
        return found(9, 2, -1)

    result = jm.solve(WELLS, Script(found(5, 2, 1), signalled), time_limit=100)
    assert (result.stop, result.x["x"]) == ("interrupted", -1)


def test_a_second_signal_does_not_wait_for_the_chunk():
    def twice(_):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        return found(9, 2, -1)

    result = jm.solve(WELLS, Script(found(5, 2, 1), twice), time_limit=100)
    assert (result.stop, result.x["x"]) == ("interrupted", 1)


def test_a_signal_does_not_wait_for_a_compilation(tmp_path):
    released, finished = threading.Event(), threading.Event()

    def endless():
        signal.raise_signal(signal.SIGTERM)
        released.wait(60)
        finished.set()

    script = Script(found(5, 2, 1), lambda setting: setting.clock.call({}, "endless", endless))
    result = jm.solve(WELLS, script, checkpoint=tmp_path / "run")
    assert not finished.is_set()
    released.set()
    assert (result.stop, result.x["x"]) == ("interrupted", 1)
    assert jm.solve(WELLS, script, checkpoint=tmp_path / "run", time_limit=0).x["x"] == 1


def endless_python(*_):
    for _ in range(6000):
        time.sleep(0.01)
    pytest.fail("it was not cut off")


@pytest.mark.parametrize("stop", ["interrupted", "time_limit"])
@pytest.mark.parametrize("is_native", [False, True])
def test_a_long_step_is_left_behind(stop, is_native):
    released = threading.Event()

    def step(setting):
        if stop == "interrupted":
            signal.raise_signal(signal.SIGTERM)
        else:
            setting.clock.add(100, 0)
        setting.clock.blocking(released.wait, 60) if is_native else endless_python()
        pytest.fail("it was waited for")

    result = jm.solve(WELLS, Script(found(5, 2, 1), step), time_limit=100)
    released.set()
    assert (result.stop, result.x["x"]) == (stop, 1)


def test_a_graph_that_a_signal_has_left_half_built_is_not_used_again():
    problem, graphs = wells(), []

    def look(setting):
        graphs.append(structure_of(setting.flat).graph)
        return found(5, 2, 1)

    def build(_):
        signal.raise_signal(signal.SIGINT)
        endless_python()

    for script in (Script(look), Script(look, build), Script(look)):
        jm.solve(problem, script)
    assert graphs[0] is graphs[1] and graphs[1] is not graphs[2]


def test_a_signal_while_tracing_raises_since_there_is_no_point_yet():
    assert callable(jm.black_box)  # once that is loaded, models are first traced in search of one

    def objective(x):
        signal.raise_signal(signal.SIGTERM)
        endless_python()

    with pytest.raises(KeyboardInterrupt):
        jm.solve(jm.Problem(objective, jm.Real()))


def test_a_limit_leaves_a_compiled_step_behind():
    released, finished = threading.Event(), threading.Event()

    class Stuck(Walk):
        def _search(self, setting):
            clocks.append(setting.clock)
            return super()._search(setting)

        def _advance(self, flat, state, key):
            return jax.debug.callback(wait) or super()._advance(flat, state, key)

    def wait():
        clocks[0].add(100, 0)
        released.wait(60)
        finished.set()

    clocks = []
    result = jm.solve(WELLS, Stuck(1), x0={"n": 2, "x": 1}, time_limit=100)
    assert (result.stop, result.x["x"], finished.is_set()) == ("time_limit", 1, False)
    released.set()


def test_keyboard_interrupt_in_a_callback_stops_the_run():
    def callback(_):
        raise KeyboardInterrupt

    assert jm.solve(WELLS, Script(found(5, 2, 1)), callback=callback).stop == "interrupted"


def test_threads_can_solve_side_by_side():
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda _: jm.solve(WELLS, Walk()), range(2)))
    assert {fingerprint(result) for result in results} == {fingerprint(jm.solve(WELLS, Walk()))}
