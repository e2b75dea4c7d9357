import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import jaxminlp as jm
from tests.driver.toys import WELLS, Script, Walk, fingerprint, found


@pytest.fixture(autouse=True)
def ctrl_c_as_in_a_terminal():
    """A shell starts its background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.quick
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_lets_the_chunk_end_and_returns_its_best(number):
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


def test_keyboard_interrupt_in_a_callback_stops_the_run():
    def callback(_):
        raise KeyboardInterrupt

    assert jm.solve(WELLS, Script(found(5, 2, 1)), callback=callback).stop == "interrupted"


def test_threads_can_solve_side_by_side():
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda _: jm.solve(WELLS, Walk()), range(2)))
    assert {fingerprint(result) for result in results} == {fingerprint(jm.solve(WELLS, Walk()))}
