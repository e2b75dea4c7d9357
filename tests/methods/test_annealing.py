import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxminlp as jm
import problems
from bench.papers import fernandes
from jaxminlp._methods.annealing import chain, node, simplex
from jaxminlp._methods.annealing.finish import Point
from jaxminlp._methods.annealing.region import Region
from jaxminlp._methods.depth_first import Node
from jaxminlp._model.problem import flatten
from jaxminlp._model.ranking import Score, worst_score

METHOD = jm.BranchAndAnneal()


def box(n, bound=50.0, fixed=()):
    lower, upper = np.full(n, -bound), np.full(n, bound)
    lower[list(fixed)] = upper[list(fixed)] = 0.5
    return Region(lower, upper, upper - lower, np.zeros(n, bool), np.zeros(n, bool))


def test_descent_direction_is_equation_3(float64):
    rng = np.random.default_rng(0)
    offsets, rises = rng.normal(size=(3, 5)), rng.normal(size=3)
    expected = np.zeros(5)
    for offset, rise in zip(offsets, rises, strict=True):
        expected += rise / np.sum(abs(rises)) * -offset / np.linalg.norm(offset)
    np.testing.assert_allclose(jax.jit(chain.descent_direction)(offsets, rises), expected)


prune = jax.jit(chain.pruned_pattern)


@given(st.lists(st.integers(-3, 3), min_size=4, max_size=4).filter(any))
def test_pruning_keeps_the_axes_near_the_direction_and_never_none(entries):
    direction = np.array(entries) / np.linalg.norm(entries)
    expected = [np.sign(cosine) if abs(cosine) >= 0.5 - 1e-9 else 0 for cosine in direction]
    assert any(expected)
    np.testing.assert_array_equal(prune(direction, np.ones(4, bool)), expected)


@jax.jit
def offer(entries, pair):
    return chain.admits(entries, pair), chain.entered(entries, pair)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), max_size=15))
def test_filter_holds_the_pairs_that_nothing_dominates(pairs):
    entries, front = worst_score(np.float32, (6,)), set()
    for fun, violation in pairs:
        admitted, grown = offer(entries, Score(np.float32(fun), np.float32(violation)))
        assert admitted == all(fun < f or violation < v for f, v in front)
        if admitted:
            entries = grown
            front = {(f, v) for f, v in front if f < fun or v < violation} | {(fun, violation)}
    held = {pair for pair in zip(*np.array(entries), strict=True) if pair[0] < np.inf}
    assert held == front


def test_a_full_filter_gives_up_its_most_violated_pair():
    entries = Score(np.array([3.0, 1.0]), np.array([0.0, 2.0]))
    np.testing.assert_array_equal(offer(entries, Score(2.0, 1.0))[1], [[3, 2], [0, 1]])


def test_uphill_moves_follow_the_rule_of_metropolis(float64):
    here = Score(1.0, 0.0)
    start = chain.first_chain(METHOD, jnp.zeros(1))
    start = start._replace(score=here, filter=chain.entered(start.filter, here))
    chances = (np.arange(1000) + 0.5) / 1000

    @jax.jit
    def accepted(epoch):
        level = chain.level_at(METHOD, jnp.asarray(2.0), epoch)
        return jax.vmap(lambda u: chain.acceptance(start, Score(3.0, 0.0), level, u))(chances)

    for epoch in (0, 10):
        progress, uphill = accepted(epoch)
        assert not np.any(progress)
        assert np.mean(uphill) == pytest.approx(0.9 ** (1 / 0.8**epoch), abs=1e-3)


def test_a_cold_chain_falls_back_on_the_pattern_search(float64):
    """Each pending point must be what the phase before it calls for."""
    options, region = jm.BranchAndAnneal(jumps=0.3), box(3, 5.0)
    cold = chain.Level(1e-300, 1.0)
    advance = jax.jit(functools.partial(chain.advanced, options))
    rng, state = (
        np.random.default_rng(1),
        jax.jit(chain.first_chain, static_argnums=0)(options, np.full(3, 2.0)),
    )
    refused, samples, seen = -3, [], set()
    for _ in range(400):
        x, point, phase = np.array(state.x), np.array(state.pending), int(state.phase)
        fun = np.sum(np.array([1, 5, 25]) * point**2)
        rise, mesh = fun - float(state.score.fun), 10 * float(state.mesh)
        noise = chain.Draws(rng.random(3), rng.random(3), *rng.random(3))
        state = jax.device_get(advance(state, region, Score(fun, np.float64(0)), cold, noise))
        seen.add(phase)
        may_move = phase not in (chain.EXPLORE, chain.SAMPLE)
        np.testing.assert_array_equal(state.x, point if may_move and rise <= 0 else x)
        if phase == chain.EXPLORE:
            assert np.sign((state.pending - x) @ (point - x)) == -np.sign(rise)
        elif phase in (chain.TRIAL, chain.JUMP):
            refused, samples = refused + 1 if rise >= 0 else 0, []
        elif phase == chain.SAMPLE:
            assert refused >= 3
            samples.append(-rise * (point - x) / np.linalg.norm(point - x))
        elif phase == chain.DESCEND:
            descent = sum(samples) / np.linalg.norm(sum(samples))
            np.testing.assert_allclose(point - x, mesh * descent, atol=1e-9)
            assert (state.phase == chain.POLL) == (rise > 0)
        else:
            assert np.count_nonzero(point - x) == 1
            assert (point - x) @ descent >= 0.99 * mesh / math.sqrt(3)
    assert len(seen) == 6


def plain_nelder_mead(function, vertices, iterations):
    """The textbook loop with the coefficients of Gao and Han; yields the points it tries."""
    n = len(vertices) - 1
    yield from vertices
    for _ in range(iterations):
        *others, worst = sorted(vertices, key=function)
        centroid = np.mean(others, axis=0)
        yield (new := 2 * centroid - worst)
        if function(new) < function(others[0]):
            yield (expanded := centroid + (1 + 2 / n) * (new - centroid))
            new = min(new, expanded, key=function)
        elif function(new) >= function(others[-1]):
            rival = min(worst, new, key=function)
            yield (new := centroid + (0.75 - 0.5 / n) * (rival - centroid))
            if function(new) >= function(rival):
                vertices = [rival if v is worst else v for v in vertices]
                vertices = [others[0] + (1 - 1 / n) * (v - others[0]) for v in vertices]
                yield from vertices
                continue
        vertices = [new if v is worst else v for v in vertices]


def test_simplex_tries_the_points_of_a_plain_loop(float64):
    def rugged(x):
        return np.sum(x**2 * np.arange(1, 5) + 3 * np.sin(7 * x))

    region, advance = box(4, fixed=[1]), jax.jit(simplex.advanced)
    state = simplex.simplex_at(jnp.array([3.0, 0.5, -2.0, 1.0]), 0.02, region)
    phases = []
    for expected in plain_nelder_mead(rugged, list(np.array(state.vertices)[[0, 1, 3, 4]]), 50):
        np.testing.assert_allclose(state.pending, expected, atol=1e-9)
        phases.append(int(state.phase))
        state = advance(state, region, rugged(np.array(state.pending)))
    assert set(phases[4:]) == {simplex.BUILD, simplex.REFLECT, simplex.EXPAND, simplex.CONTRACT}


def test_one_chain_solves_rastrigin_in_whole_numbers_as_the_paper_does():
    entry = fernandes.in_whole_numbers(problems.get("rastrigin_2"))
    runs = [jm.solve(entry.problem, fernandes.AS_PUBLISHED, seed=seed) for seed in range(20)]
    assert sum(map(entry.solved_by, runs)) >= 19


RAMP = jm.Problem(lambda y: y, jm.Integer(0, 9), inequalities=lambda y: 2.5 - y)
PAIR = jm.BranchAndAnneal(chains=2)


def opened(flat):
    root = Node(np.full(1, np.nan, np.float32), flat.lower, flat.upper, np.float32(np.inf))
    return node.opened(PAIR, flat, root, root.x[None], np.array([1, 2], np.uint32))


def test_a_chain_starts_at_the_best_point_of_its_sample():
    @jax.jit
    def sampled(flat):
        search, _ = node.advanced(PAIR, flat, opened(flat), jnp.inf, np.zeros(2, np.uint32))
        return search.sample.x, node.next_stage(PAIR, flat, search, jnp.inf).chains.pending

    sample, starts = map(np.asarray, sampled(flatten(RAMP)))
    np.testing.assert_array_equal(starts, np.where(sample > 2.5, sample, np.inf).min(axis=0))
    assert np.any(starts != sample[0])


def test_a_relaxation_may_miss_a_row_a_little_and_is_rounded_only_if_it_promises_a_gain():
    @jax.jit
    def rounding(flat, residual, incumbent):
        search, x = opened(flat), jnp.array([2.49, 7])
        ends = search.finishes._replace(best=Point(x[:, None], x, 2.5 - x[:, None]))
        ends = ends._replace(residual=jnp.array([residual, 0]))
        search = search._replace(stage=jnp.int32(node.FINISH), finishes=ends)
        search = node.next_stage(PAIR, flat, search, incumbent)
        return search.node.value, ~search.finishes.done

    cases = [(1e-5, 3.0, 2.49, [1, 0]), (1e-5, 2.0, 2.49, [0, 0]), (1e-3, 3.0, 7, [0, 0])]
    for residual, incumbent, value, rounded in cases:
        found = rounding(flatten(RAMP), residual, incumbent)
        assert (found[0], found[1].tolist()) == (pytest.approx(value, abs=1e-3), rounded)


@jax.custom_jvp
def opaque(x):
    return x


@opaque.defjvp
def no_derivative(primals, tangents):
    raise AssertionError("The method took a derivative.")


def test_branches_where_rounding_fails_and_takes_no_derivative():
    """The relaxation's answer is (4, 4.5), and no rounding of it is feasible."""
    problem = jm.Problem(
        lambda y: opaque(y[0] + y[1]),
        jm.Integer(-400, 400, shape=2),
        inequalities=lambda y: [2 * y[0] - 2 * y[1] + 1, 10 * y[1] - 8 * y[0] - 13],
        sense="max",
    )
    # One short chain cannot hit the tip of this thin wedge by luck.
    result = jm.solve(problem, jm.BranchAndAnneal(chains=1, epoch=1, final_temperature=0.1))
    assert result.x.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("option", "value", "error"),
    [
        ("chains", 0, ValueError),
        ("chains", 2.5, TypeError),
        ("cooling", 1.0, ValueError),
        ("contraction", 1.2, ValueError),
        ("acceptance", float("nan"), ValueError),
        ("jumps", -0.1, ValueError),
        ("pattern_iterations", -1, ValueError),
        ("final_temperature", "cold", TypeError),
    ],
)
def test_refuses_options_out_of_range(option, value, error):
    with pytest.raises(error, match=option):
        jm.BranchAndAnneal(**{option: value})


def test_refuses_simplices_too_large_for_memory():
    with pytest.raises(ValueError, match="fewer chains"):
        jm.solve(RAMP, jm.BranchAndAnneal(chains=10**12))
