"""Each part of the heuristics, on models that are small enough to try every choice."""

import itertools
import os
import signal

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxminlp as jm
from jaxminlp._heuristics import highs, neighbourhoods, tuning
from jaxminlp._heuristics.diving import dive
from jaxminlp._heuristics.episode import Episode
from jaxminlp._heuristics.jumps import Walkers, can_jump
from jaxminlp._heuristics.outer import master_of, outer_approximation, pump
from tests.heuristics.hosted import finished, host_model

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
]
SEEDS, LIMITS, PLENTY = st.integers(0, 10**6), highs.Limits(0, 20.0, 1e-9), 1e8


@pytest.fixture(scope="module")
def milps():
    yield (solver := highs.MilpSolver())
    solver.stop()


def episode_of(model, seed=0):
    return Episode(model, np.random.default_rng(seed), [])


def best_of_all(model):
    """By a local solve for each choice, which is exact for a convex model."""
    episode, (lower, upper) = episode_of(model), (end[model.discrete] for end in model.box)
    for values in itertools.product(*map(np.arange, lower, upper + 1)):
        x = model.middle.copy()
        x[model.discrete] = values
        episode.cutoff = np.inf
        finished(episode.complete(x))
    return episode.best


def synthesis(seed):
    """Convex, with a perspective, a norm and a quadratic."""
    fixed, price, wish = np.random.default_rng(seed).uniform(1, 4, (3, 4))

    def limits(v):
        on = 0.999 * v["on"] + 0.001
        made = v["y"] - on * jnp.log(1 + v["x"] / on)
        return {
            "made": made,
            "off": v["x"] - 8 * v["on"],
            "norm": jnp.linalg.norm(v["x"][:2] + 1) - 6,
        }

    return jm.Problem(
        lambda v: fixed @ v["on"] + 0.2 * ((v["x"] - wish) ** 2).sum() - 2 * price @ v["y"],
        {"on": jm.Binary(shape=4), "x": jm.Real(0, 8, shape=4), "y": jm.Real(0, 3, shape=4)},
        inequalities=limits,
    )


@settings(max_examples=5)
@given(seed=SEEDS)
def test_outer_approximation_is_exact_on_a_convex_model(milps, seed):
    model = host_model(synthesis(seed), milps)
    episode = episode_of(model)
    master = master_of(episode, model.box, [model.middle])
    assert model.is_convex and model.part.cut_sides.any()
    assert any(finished(outer_approximation(episode, master, PLENTY, 20)) for _ in range(5))
    assert episode.best.fun == pytest.approx(best_of_all(model).fun, rel=2e-4)


@settings(max_examples=10)
@given(seed=SEEDS)
def test_the_master_is_exact_for_products_of_integers_and_value_sets(milps, seed):
    cost, sizes = np.random.default_rng(seed).normal(size=(3, 3)), [0.5, 1.25, 4.0]

    def objective(v):
        return v["a"] @ cost[:2, :2] @ v["b"] + (cost[2, :2] @ v["a"]) * v["size"]

    def limit(v):
        return 7 - v["a"] @ v["b"] - v["size"]

    variables = {
        "a": jm.Integer(-2, 3, shape=2),
        "b": jm.Integer(1, 5, shape=2),
        "size": jm.Discrete(sizes),
    }
    model = host_model(jm.Problem(objective, variables, inequalities=limit), milps)
    choices = itertools.product(*[range(-2, 4)] * 2, *[range(1, 6)] * 2, sizes)
    points = ({"a": np.array(c[:2]), "b": np.array(c[2:4]), "size": c[4]} for c in choices)
    answer = finished(
        master_of(episode_of(model), model.box, [model.middle]).milp.solve(model, LIMITS)
    )
    assert answer.is_finished
    assert answer.values[0] == pytest.approx(
        min(objective(v) for v in points if limit(v) <= 0), abs=1e-5
    )


def pooling(seed):
    """Not convex; its big-M lies in a row of products."""
    cost = np.random.default_rng(seed).uniform(1, 3, (2, 3))
    return jm.Problem(
        lambda v: cost[0] @ v["on"] + cost[1] @ (v["x"] + 0.1) ** 0.6 + v["q"].sum(),
        {"on": jm.Binary(shape=3), "q": jm.Real(0.2, 1, shape=3), "x": jm.Real(0, 6, shape=3)},
        inequalities=lambda v: v["x"] * v["q"] - 100 * v["on"],
        equalities=lambda v: v["x"] @ v["q"] - 7.5,
    )


@settings(max_examples=6)
@given(seed=SEEDS, expands=st.booleans(), is_tight=st.booleans())
def test_no_master_around_a_feasible_point_cuts_it_off(milps, seed, expands, is_tight):
    model = host_model(pooling(seed), milps)
    episode = episode_of(model, seed)
    point = finished(episode.complete(np.r_[1, 1, seed % 2, model.middle[3:]]))
    box = model.tightened(
        neighbourhoods.confined(model, model.box, point.x, episode.rng) if is_tight else model.box
    )
    answer = finished(master_of(episode, box, [point.x], expands).milp.solve(model, LIMITS))
    assert point.violation == 0 and answer.values[0] <= point.fun + 1e-5


def test_probing_finds_the_bound_that_a_big_m_on_a_product_hides(milps, monkeypatch):
    def relaxed_value():
        model = host_model(pooling(0), milps)
        milp = master_of(episode_of(model), model.box, [model.middle]).milp
        milp.is_integer[:], milp.cost[:] = False, 0
        milp.upper[0], milp.cost[6] = 0.01, -1  # how much can flow while a unit is nearly off
        return finished(milp.solve(model, LIMITS)).points[0][6]

    assert relaxed_value() == pytest.approx(0.06, abs=1e-4)
    monkeypatch.setattr(tuning, "PROBED_ENTRIES", 0)
    assert relaxed_value() > 0.2


@pytest.mark.parametrize(
    "search", [lambda e, x: pump(e, x, PLENTY, 1), lambda e, x: dive(e, e.model.box, x, 1e6)]
)
def test_the_pump_and_a_dive_find_a_point_where_rounding_fails(milps, search):
    model = host_model(pooling(1), milps)
    episode = episode_of(model)
    start = np.r_[0.1, 0.1, 0.1, model.middle[3:]]
    assert finished(episode_of(model).complete(start)).violation > 0
    finished(search(episode, start))
    assert episode.best.violation == 0


@settings(max_examples=4)
@given(seed=SEEDS, has_epigraph=st.booleans())
def test_walkers_find_the_optimum_of_a_binary_quadratic_program(milps, seed, has_epigraph):
    q, rng = np.random.default_rng(seed).normal(size=(12, 12)), np.random.default_rng(seed)
    problem = jm.Problem(
        lambda v: v["t"] if has_epigraph else v["b"] @ q @ v["b"],
        {"b": jm.Binary(shape=12), "t": jm.Real(-99, 99)},
        inequalities=lambda v: v["b"] @ q @ v["b"] - v["t"] if has_epigraph else v["t"] - 100,
        equalities=lambda v: v["b"].sum() - 5,
    )
    model, points = host_model(problem, milps), np.array(list(itertools.product([0, 1], repeat=12)))
    b = finished(Walkers(model, np.zeros(13), rng).walk(1e5))[0][:12]
    assert can_jump(model) and not can_jump(host_model(pooling(0), milps))
    assert b @ q @ b == pytest.approx(min(p @ q @ p for p in points[points.sum(1) == 5]))


@given(seed=SEEDS, size=st.integers(6, 30))
def test_a_neighbourhood_holds_its_centre_and_has_about_its_size(assignment, seed, size):
    rng = np.random.default_rng(seed)
    x = np.eye(8)[rng.permutation(8)].ravel()
    ranks = neighbourhoods.reassigned(assignment, x, size, rng)
    box = neighbourhoods.around(assignment, assignment.box, x, ranks, size)
    assert np.all((box.lower[:64] <= x) & (x <= box.upper[:64]))
    assert 4 <= len(box.free(assignment.discrete)) <= size
    assert not np.all(
        neighbourhoods.kicked(assignment, x, ranks, rng).fixed(np.arange(64), x).lower[:64] == x
    )


@pytest.fixture(scope="module")
def assignment(milps):
    import jax

    with jax.enable_x64(True):
        rows = lambda x: jnp.append(x.sum(0), x.sum(1)) - 1  # noqa: E731
        return host_model(
            jm.Problem(
                lambda x: (x[0] * x[1, ::-1]).sum(), jm.Binary(shape=(8, 8)), equalities=rows
            ),
            milps,
        )


@pytest.mark.skipif(os.name != "posix", reason="it sends signals")
@pytest.mark.parametrize("fault", ["SIGKILL", "SIGSTOP"])
def test_a_solver_that_crashes_or_hangs_costs_one_answer(assignment, monkeypatch, fault):
    milp = master_of(episode_of(assignment), assignment.box, [assignment.middle]).milp
    whole = finished(milp.solve(assignment, LIMITS))
    process = assignment.milps._worker._process
    process.send_signal(getattr(signal, fault))
    with monkeypatch.context() as patch:
        patch.setattr(highs, "_HANG_SECONDS", -0.0)
        patch.setattr(highs, "_HANG_SECONDS_PER_NONZERO", 5e-5)
        lost = finished(milp.solve(assignment, LIMITS))
    assert process.poll() is not None and not len(lost.points) and not lost.is_finished
    assert finished(milp.solve(assignment, LIMITS)).values.tolist() == whole.values.tolist()
