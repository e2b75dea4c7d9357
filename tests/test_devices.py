"""JAX fixes its devices when it starts, so the runs are in processes of their own."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.driver.toys import OPTIMUM, WALKERS


def start(*arguments):
    return subprocess.Popen(
        [sys.executable, "-m", "tests.driver.on_devices", *map(str, arguments)],
        cwd=Path(__file__).parents[1],
        env={key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
        | {"JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        text=True,
    )


def answers(*processes):
    try:
        outputs = [process.communicate(timeout=400)[0].splitlines() for process in processes]
    finally:
        for process in processes:
            process.kill()
    starts = ("{", '["')  # Gloo prints lines of its own, such as "[Gloo] Rank 0 ..."
    return [[json.loads(line) for line in lines if line.startswith(starts)] for lines in outputs]


@pytest.fixture(scope="module")
def virtual(tmp_path_factory):
    return answers(start("one_process", tmp_path_factory.mktemp("virtual")))[0][0]


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    return answers(*(start("two_processes", folder, port, process) for process in range(2)))


def test_islands_share_the_budget_and_find_the_optimum(virtual):
    assert virtual["fun"] == pytest.approx(OPTIMUM, abs=1e-7)
    assert 80_000 <= virtual["evaluations"] <= 80_000 + 4 * WALKERS


def test_each_device_has_its_own_search_and_gets_migrants(virtual):
    assert sorted(virtual["adopted"]) == ["0", "1", "2", "3"]
    seeds, migrants = zip(*virtual["adopted"].values(), strict=True)
    assert len(set(seeds)) == 4 and set(migrants) == {3}


def test_islands_stop_for_the_usual_reasons(virtual):
    assert [virtual[key] for key in ("stalled", "target", "proof")] == [
        "stalled",
        "target",
        "optimal",
    ]


def test_one_device_is_the_plain_search(virtual):
    assert virtual["one"][0] == virtual["one"][1]


def test_neither_timing_nor_resuming_changes_the_result(virtual):
    assert virtual["in_parts"] == virtual["whole"]
    assert virtual["on_target"][0] == virtual["on_target"][1]


def test_two_processes_return_what_one_does_with_as_many_devices(pair, virtual):
    for found, *_ in pair:
        assert found["whole"] == virtual["whole"]
        assert found["in_parts"] == virtual["whole"]


def test_a_limit_or_a_signal_on_one_process_stops_both(pair):
    assert pair[0][0]["timed"] == pair[1][0]["timed"] and pair[0][0]["timed"][0] == "time_limit"
    assert [found["signalled"] for found, *_ in pair] == ["interrupted"] * 2


def test_different_calls_are_refused_on_both(pair):
    assert all("different options" in found["seeds"][1] for found, *_ in pair)


def test_an_error_on_one_process_is_raised_on_both(pair):
    assert "failed on process 1 with ZeroDivisionError" in pair[0][0]["failed"][1]
    assert pair[1][0]["failed"][0] == "ZeroDivisionError"


def test_the_death_of_a_process_is_a_clear_error_that_keeps_the_best_point(pair):
    kind, message, has_result = pair[0][1]
    assert kind == "ConnectionError" and "has died" in message and has_result
