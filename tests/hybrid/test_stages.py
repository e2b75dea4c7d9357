"""The parts of the tree and of the tabu walk, each on a state that is set up by hand."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxminlp as jm
from jaxminlp._methods.hybrid import plan, tabu, tuning
from jaxminlp._methods.hybrid.moves import Move
from jaxminlp._methods.hybrid.policy import StageName
from jaxminlp._methods.hybrid.stage import Shared
from jaxminlp._methods.hybrid.tree import dives, solves
from jaxminlp._methods.hybrid.tree.nodes import REVISIT, Nodes
from jaxminlp._methods.hybrid.tree.stage import Tree
from jaxminlp._methods.hybrid.tree.state import Phase
from jaxminlp._methods.steps import record_at
from jaxminlp._model.problem import flatten
from jaxminlp._model.ranking import Score
from jaxminlp._nlp.interior import Outcome
from jaxminlp._presolve.model import presolved
from jaxminlp._presolve.scaling import Scales

pytestmark = pytest.mark.usefixtures("float64")
LANES, KEY = 8, np.array([1, 2], np.uint32)
PROBLEM = jm.Problem(
    lambda n: (n[0] - 2.5) ** 2 + 3 * n[1] ** 2,
    jm.Integer(0, 9, shape=2),
    inequalities=lambda n: 4 - n[0] - n[1],
)
branch, settle, try_move = map(jax.jit, (dives.branch, solves.settle, tabu.try_move))


@functools.cache
def model_for(name, stage):
    flat = flatten(PROBLEM)
    model = presolved(flat, by_class=False)
    space = model.space(flat, Scales(np.ones(2), np.float64(1)))
    return plan.stage_model(name, stage, model, flat, space, convex=False)


def tree_model():
    return model_for(StageName.TREE, Tree(LANES, 2))


def knowing(incumbent):
    best = record_at(np.zeros(2), Score(incumbent, 0.0))
    return Shared(best, np.full((2, LANES), np.nan), np.float64(-np.inf))


def lanes(*values):
    """The given lanes, with the last repeated."""
    return np.array([*values, *values[-1:] * (LANES - len(values))]).T


def tree_with(phase, x, lower=(0.0, 0.0), upper=(9.0, 9.0), in_tree=True):
    state = Tree(LANES, 2).start(2, 1, np.dtype(float))
    lower, upper = (np.broadcast_to(np.reshape(end, (2, -1)), x.shape) for end in (lower, upper))
    workers = state.workers._replace(
        nodes=state.workers.nodes._replace(lower=lower, upper=upper, x=x, bound=lanes(1.0)),
        phase=lanes(*phase).astype(np.int32),
        in_tree=lanes(in_tree),
        cutoff=lanes(np.inf),
        budget=lanes(5.0),
    )
    return state._replace(workers=workers, has_root=np.True_, dropped_bound=np.float64(np.inf))


def points_in(nodes, lane):
    (a, b), (c, d) = (np.asarray(end)[:, lane].astype(int) for end in (nodes.lower, nodes.upper))
    return {(i, j) for i in range(a, c + 1) for j in range(b, d + 1)}


@given(st.floats(0, 9), st.floats(0.1, 0.9), st.booleans())
def test_a_dive_keeps_one_child_and_stores_the_other(first, second, in_tree):
    old = tree_with([Phase.BRANCHING, Phase.SOLVING], lanes((first, second)), in_tree=in_tree)
    new = branch(tree_model().space, old, KEY)
    stored = np.asarray(new.pool.nodes)[new.pool.is_open] if in_tree else new.stacks[1:2]
    kept, other = points_in(new.workers.nodes, 0), points_in(Nodes.unpacked(stored), 0)
    assert len(stored) == 1 and kept and other and not kept & other
    assert kept | other == points_in(old.workers.nodes, 0) == points_in(new.workers.nodes, 1)
    assert_array_equal(new.workers.phase, lanes(Phase.PROPAGATING, Phase.SOLVING))


def test_a_whole_point_is_tried_as_a_leaf_and_its_node_is_kept():
    new = branch(tree_model().space, tree_with([Phase.BRANCHING, 0], lanes((3.001, 1.0))), KEY)
    waiting = Nodes.unpacked(np.asarray(new.pool.nodes)[new.pool.is_open])
    assert points_in(new.workers.nodes, 0) == {(3, 1)}
    assert (len(points_in(waiting, 0)), waiting.column[0]) == (100, REVISIT)


def test_an_idle_lane_of_a_dive_goes_back_to_its_last_sibling():
    state = tree_with([Phase.BRANCHING], lanes((3.5, 1.0)), in_tree=False)
    split = branch(tree_model().space, state, KEY)
    idle = split._replace(workers=split.workers._replace(phase=lanes(np.int32(Phase.IDLE))))
    resumed = jax.jit(dives.assign)(tree_model(), idle, knowing(5.0), KEY).workers
    for lane in range(LANES):
        dived = points_in(split.workers.nodes, lane)
        assert points_in(resumed.nodes, lane) == points_in(state.workers.nodes, lane) - dived
    assert not np.any(resumed.depth)


def test_propagation_tightens_a_node_or_drops_it():
    upper = lanes((1.0, 9.0), (1.0, 2.0), (9.0, 9.0))
    workers = tree_with([Phase.PROPAGATING], lanes((0.0, 0.0)), upper=upper).workers
    new = jax.jit(dives.propagate)(tree_model(), workers, knowing(50.0))
    assert_array_equal([new.nodes.lower[:, 0], new.nodes.upper[:, 0]], [(0, 3), (1, 3)])
    assert_array_equal(new.phase[:2], [Phase.PROPAGATING, Phase.IDLE])


def ended(state, outcomes, fun, **point):
    accepted = state.solves.accepted._replace(score=Score(lanes(*fun), lanes(0.0)))
    accepted = accepted._replace(point=accepted.point._replace(x=state.workers.nodes.x, **point))
    outcome = lanes(*outcomes).astype(np.int32)
    return state.solves._replace(accepted=accepted, outcome=outcome, weight=lanes(1.0))


def test_settling_acts_on_each_outcome():
    cases = [  # the outcome, the objective, and what becomes of a node when the incumbent is 5
        (Outcome.CONVERGED, 3.0, Phase.IDLE),  # a leaf
        (Outcome.CONVERGED, 2.0, Phase.BRANCHING),
        (Outcome.CONVERGED, 6.0, Phase.IDLE),
        (Outcome.INFEASIBLE, 2.0, Phase.IDLE),
        (Outcome.FAILED, 2.0, Phase.READY),
        (Outcome.FAILED, 2.0, Phase.BRANCHING),  # out of retries
        (Outcome.RUNNING, 2.0, Phase.SOLVING),
    ]
    outcomes, fun, phases = zip(*cases, strict=True)
    box = lanes((3.0, 1.0), (0.0, 0.0)), lanes((3.0, 1.0), (9.0, 9.0))
    state = tree_with([Phase.SOLVING], lanes((3.0, 1.0), (3.5, 0.5)), *box)
    retries = (np.arange(LANES, dtype=np.int32) == 5) * np.int32(tuning.TREE_RETRIES)
    workers = state.workers._replace(retries=retries)
    state = state._replace(solves=ended(state, outcomes, fun), workers=workers)
    space, parts = tree_model().space, (state.workers, state.solves, state.costs)
    new, _, news = settle(space, *parts, knowing(5.0), KEY)
    assert_array_equal(new.phase, lanes(*phases))
    assert_array_equal(new.nodes.bound, lanes(3, 2, 6, 1))
    assert_array_equal(news.scores.fun, lanes(3, np.inf))
    assert_array_equal(news.is_optimum, lanes(True, False))
    # A node that is only locally infeasible keeps its old bound.
    assert_array_equal(news.dropped_bound, lanes(3, np.inf, 6, 1, np.inf))


@given(st.integers(0, 10_000))
def test_reduced_costs_cut_off_the_values_that_cost_more_than_the_cutoff(seed):
    random = np.random.default_rng(seed)
    price, room = random.uniform(0.1, 3, (2, LANES)), random.uniform(0, 9, LANES)
    state = tree_with([Phase.SOLVING], lanes((0.0, 9.0)))
    duals = {"at_lower": price * [[1], [1e-9]], "at_upper": price * [[1e-9], [1]]}
    done, applies = ended(state, [Outcome.CONVERGED], [0.0], **duals), lanes(False, True)
    fix = jax.jit(solves.fixed_by_reduced_costs)
    lower, upper = fix(tree_model().space, state.workers.nodes, done, room, applies)
    affordable = np.where(applies, np.minimum(room / price, 9), 9)
    left = np.array([upper[0], 9 - lower[1]])
    assert np.all((np.floor(affordable) <= left) & (left <= 1.02 * affordable + 0.01))
    assert np.all(lower[0] == 0) and np.all(upper[1] == 9)


def walk(start, moves):
    """The genes of the hastiest walker after each move, and its last state."""
    stage = tabu.Tabu(LANES, 1)
    model, state = model_for(StageName.TABU, stage), stage.start(2, 1, np.dtype(float))
    state, far = state._replace(genes=lanes(start), row_scale=np.ones((1, 1))), lanes(np.inf)
    seen, path = tabu.Seen(state.genes, Score(far, far), far, state.weights), []
    for gene, value in [(0, 0), *moves]:  # the first move of a new walker only evaluates it
        move = Move(lanes((gene, gene)).astype(np.int32), lanes((value, value)).astype(float))
        state, seen = try_move(model, state, seen, move, KEY)
        path.append(tuple(state.genes[:, 0].tolist()))
    return path[1:], state, seen


def test_a_walker_takes_the_moves_that_help():
    path, _, seen = walk((6.0, 2.0), [(0, 7), (1, 1), (0, 4), (1, 3)])
    assert path == [(6, 2), (6, 1), (4, 1), (4, 1)]
    assert seen.scores.fun[0] == 1.5**2 + 3


def test_a_walker_climbs_by_its_least_bad_move_and_may_not_undo_it():
    misses = [(0, 7), (0, 5), (1, 2), (0, 6)]
    path, state, seen = walk((4.0, 0.0), [*misses, (1, 9), (0, 4)])
    assert path == [(4, 0)] * 4 + [(5, 0)] * 2
    assert state.free_at[0, 0] > state.climbs[0] == 1
    assert_array_equal(seen.best[:, 0], (4, 0))


def test_a_climb_raises_the_weight_of_a_broken_row():
    _, state, _ = walk((3.0, 0.0), [(0, 2)] * 5)
    assert_allclose(state.weights[0, 0], tuning.WEIGHT_RISE)
    assert state.broken_row[0] == 0
