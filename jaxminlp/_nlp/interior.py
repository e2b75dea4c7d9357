"""A primal-dual interior-point method for many lanes in lockstep.

The steps follow Wächter and Biegler (2006), with one change for batching: an iteration makes one
call of the oracle, at the trial point. If the trial is refused, or its system has the wrong
inertia, the lane tries again in the next iteration, so no lane waits for another.
"""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._model.ranking import Score
from jaxminlp._nlp import barrier as problem
from jaxminlp._nlp.barrier import Geometry, Iterate, Prices, by_precision
from jaxminlp._presolve.oracle import Relaxation
from jaxminlp._presolve.space import Space

_DISCOUNTS = 2  # times that the objective's weight may fall before a lane counts as infeasible


class Outcome(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    INFEASIBLE = 2  # locally
    CUT_OFF = 3  # its dual bound passed the cutoff
    FAILED = 4


class Goal(NamedTuple):
    """What a lane is asked to do. Bounds are (n, lanes) and natural; the rest is (lanes,)."""

    lower: Array
    upper: Array
    accuracy: Array  # the duality gap to reach, relative to the objective
    coarse: Array  # a larger one that will do while the objective is clearly below the cutoff
    cutoff: Array
    patience: Array  # the iterations allowed, or half of them once the barrier is small


class Place(NamedTuple):
    """A lane's last accepted point, and the step that it will try from there."""

    point: Iterate
    score: Score
    misfit: Array  # (m, lanes): residual - over + under
    barrier: Array
    step: Iterate
    error: Array  # the decrease that Newton's method still expects
    gap: Array  # of complementarity
    floor: Array  # of the objective over the feasible points, if the problem is convex


class Lanes(NamedTuple):
    goal: Goal
    weight: Array  # of the objective, which makes its slopes about 1
    row_scale: Array
    place: Place
    length: Array  # of the next primal trial; zero to linearise again at the same point
    dual_length: Array
    damping: Array
    discounts: Array
    iterations: Array
    outcome: Array

    @property
    def bound(self) -> Array:
        """The least objective within reach of a lane that has converged."""
        return self.place.score.fun - (self.place.gap + self.place.error) / self.weight


def start(space: Space, oracle: Relaxation, goal: Goal, x: Array, barrier: Array) -> Lanes:
    """Lanes at (n, lanes) points. A ``barrier`` of 0.1 is robust; a smaller one stays nearer."""
    x = jnp.clip(x, goal.lower, goal.upper)
    margin = barrier[None] * problem.geometry_at(x, goal.lower, goal.upper).reach
    x = stored(jnp.clip(x, goal.lower + margin, goal.upper - margin))
    at = problem.geometry_at(x, goal.lower, goal.upper)
    values, norms = oracle.survey(x, at.reach)
    residuals = _finite_below(values[1:])
    weight = 1 / jnp.where(norms[0] > 0, jnp.clip(norms[0], 1e-6 * abs(values[0]), 1e30), 1)
    row_scale = jnp.maximum(norms[1:], 0.1 * space.violations(residuals))
    row_scale = jnp.clip(
        row_scale, by_precision(x, 1e4, 1e2) * space.tolerance, by_precision(x, 1e30, 1e15)
    )
    slack = jnp.maximum(abs(residuals), jnp.minimum(barrier[None], 1e-2) * row_scale)
    y, row_scale = stored((jnp.where(space.equality, 0, barrier[None] / slack), row_scale))
    point = problem.centred(x, at, y, problem.prices_of(space, row_scale), barrier)
    zero, count = jnp.zeros_like(barrier), jnp.zeros(barrier.shape, jnp.int32)
    unknown = zero + jnp.inf
    still = jax.tree.map(jnp.zeros_like, point)
    place = Place(
        point, Score(unknown, unknown), still.y, barrier, still, unknown, unknown, -unknown
    )
    return Lanes(goal, weight, row_scale, place, zero, zero, zero, count, count, count)


def iterate(space: Space, oracle: Relaxation, lanes: Lanes) -> Lanes:
    """One iteration of every lane; those that have ended stay as they are."""
    old, prices = lanes.place, stored(problem.prices_of(space, lanes.row_scale))
    point = stored(problem.moved(old.point, old.step, lanes.length, lanes.dual_length))
    at = stored(problem.geometry_at(point.x, lanes.goal.lower, lanes.goal.upper))
    gap, pairs = problem.duality_gap(space, point, at, prices)
    wanted = _wanted_gap(lanes, pairs)
    barrier = stored(_next_barrier(lanes, gap, wanted, pairs))
    system = problem.linearisation(
        point, at, prices, lanes.row_scale, lanes.weight, barrier, lanes.damping
    )
    found = oracle.newton(stored(system))

    residuals = _finite_below(found.residuals)
    gradient = jnp.where(at.reach > 0, found.gradient, 0)
    misfit = jnp.where(space.is_row, residuals - point.over + point.under, 0)
    step = stored(problem.whole_step(space, point, at, prices, barrier, found.dx, found.dy))
    error = abs(jnp.sum(step.x * (system.force - gradient), 0))
    error += jnp.sum(abs((point.y + step.y) * misfit), 0)
    error, usable = stored((error, found.descends & jnp.isfinite(error)))
    share = 1 - jnp.clip(barrier, 1e-4, 1e-2)
    length, dual_length = problem.step_lengths(space, point, at, prices, step, share)
    step = jax.tree.map(lambda part: jnp.where(usable[None], part, 0), step)
    score = space.score(found.fun, residuals)
    penalty = jnp.sum(jnp.where(space.is_row, point.y * residuals, 0), 0)
    floor = score.fun + (penalty - _largest_fall(point.x, at, gradient)) / lanes.weight
    error_now = jnp.where(usable, error, old.error)
    new = Place(point, score, misfit, barrier, step, error_now, gap, floor)

    running = lanes.outcome == Outcome.RUNNING
    accepted = stored(running & _is_acceptable(lanes, new, at, prices))
    distance = jnp.where(usable, gap + error, jnp.inf)
    outcome = _verdict(space, lanes, new, at, residuals, penalty, distance, wanted)
    outcome = stored(jnp.where(accepted, outcome, Outcome.RUNNING))
    # The prices may just be too low, so weigh the objective less before giving up.
    discounted = (outcome == Outcome.INFEASIBLE) & (lanes.discounts < _DISCOUNTS)
    outcome = jnp.where(discounted, Outcome.RUNNING, outcome)
    allowed = jnp.where(barrier < 1e-3, 2 * lanes.goal.patience, lanes.goal.patience)
    lost = (lanes.iterations >= allowed) | (~accepted & (lanes.length == 0))
    outcome = jnp.where((outcome == Outcome.RUNNING) & lost, Outcome.FAILED, outcome)

    shorter = jnp.where(lanes.length < 1e-3, 0, lanes.length / 2)
    goes = usable & ~discounted
    return lanes._replace(
        weight=jnp.where(discounted, lanes.weight / 100, lanes.weight),
        place=select(accepted, new, old),
        length=jnp.where(accepted, jnp.where(goes, length, 0), shorter),
        dual_length=jnp.where(
            accepted, jnp.where(goes, dual_length, 0), jnp.minimum(lanes.dual_length, shorter)
        ),
        damping=_next_damping(lanes, accepted, usable, barrier),
        discounts=lanes.discounts + discounted,
        iterations=lanes.iterations + running,
        outcome=jnp.where(running, outcome, lanes.outcome).astype(jnp.int32),
    )


def _finite_below(residuals: Array) -> Array:
    """A limit from params may be infinite, which leaves its row far inside."""
    return jnp.maximum(residuals, -1e12)


def _wanted_gap(lanes: Lanes, pairs: Array) -> Array:
    least = jnp.minimum(0.01 * lanes.weight, 1)
    size = jnp.clip(lanes.weight * abs(lanes.place.score.fun), least, 1)
    lead = lanes.weight * (lanes.goal.cutoff - lanes.place.score.fun)
    enough = jnp.clip(
        jnp.where(lead > 0, 0.1 * lead, 0), lanes.goal.accuracy * size, lanes.goal.coarse * size
    )
    return jnp.maximum(enough, by_precision(size, 1e-13, 1e-6) * pairs)


def _next_barrier(lanes: Lanes, gap: Array, wanted: Array, pairs: Array) -> Array:
    """The longer the step just taken, the more the barrier falls; after a jam it may rise."""
    old = lanes.place.barrier
    blocked = 1 - jnp.minimum(lanes.length, lanes.dual_length)
    shrink = jnp.maximum(blocked**2, 0.1 * jnp.minimum(1, 3 * jnp.sqrt(jnp.sqrt(old))))
    aim = jnp.maximum(jnp.maximum(shrink * gap, 0.01 * lanes.place.error), 0.3 * wanted)
    return jnp.minimum(aim / pairs, jnp.minimum(jnp.where(lanes.length > 0, 2 * old, old), 1e3))


def _next_damping(lanes: Lanes, accepted: Array, usable: Array, barrier: Array) -> Array:
    old = lanes.damping
    relaxed = jnp.where(old > 1e-10, old / 3, 0)
    raised = jnp.where(old > 0, 8 * old, jnp.minimum(0.02, 100 * jnp.sqrt(barrier)))
    refused = jnp.where(lanes.length < 0.1, jnp.maximum(3 * old, 0.01 * barrier), old)
    return jnp.where(accepted, jnp.where(usable, relaxed, raised), refused)


def _is_acceptable(lanes: Lanes, new: Place, at: Geometry, prices: Prices) -> Array:
    """A filter without memory: the misfit or the barrier Lagrangian must fall.

    The Lagrangian stands in for the objective to avoid the Maratos effect (Ulbrich, 2004).
    """
    old, epsilon = lanes.place, np.finfo(at.below.dtype).eps
    before = problem.geometry_at(old.point.x, lanes.goal.lower, lanes.goal.upper)
    growth = (
        (at.below / before.below) * (at.above / before.above),
        (new.point.over / old.point.over) * (new.point.under / old.point.under),
    )
    logs = sum(jnp.sum(jnp.log(ratio.astype(jnp.float32)), 0) for ratio in growth)
    rows = prices.highest * (new.point.over - old.point.over)
    rows += new.point.y * (new.misfit - old.misfit)
    rows -= prices.lowest * (new.point.under - old.point.under)
    change = lanes.weight * (new.score.fun - old.score.fun) - old.barrier * logs + jnp.sum(rows, 0)
    noise = 100 * epsilon * (1 + lanes.weight * abs(new.score.fun)) + 1e-5 * old.barrier
    misfit, old_misfit = (jnp.sum(abs(p.misfit) / lanes.row_scale, 0) for p in (new, old))
    fits_better = (misfit < (1 - 0.1 * lanes.length) * old_misfit) & (old_misfit > 1e3 * epsilon)
    costs_less = (change <= noise) & (misfit <= jnp.maximum(2 * old_misfit, 1e3))
    is_defined = (new.score.excess < jnp.inf) & (logs > -jnp.inf)
    return is_defined & ((lanes.length == 0) | fits_better | costs_less)


def _largest_fall(x: Array, at: Geometry, gradient: Array) -> Array:
    """How far the Lagrangian's tangent plane falls to the lowest corner of the box."""
    far = 100 * jnp.maximum(1, abs(x))
    down, up = jnp.where(at.has_lower, at.below, far), jnp.where(at.has_upper, at.above, far)
    return jnp.sum(gradient * jnp.where(gradient > 0, down, -up), 0)


def _verdict(
    space: Space,
    lanes: Lanes,
    new: Place,
    at: Geometry,
    residuals: Array,
    penalty: Array,
    distance: Array,
    wanted: Array,
) -> Array:
    """The outcome at a point whose objective is estimated to be ``distance`` from the optimum."""
    objective, dual_bound = lanes.weight * new.score.fun, lanes.weight * new.floor
    looks_convex = (distance < jnp.inf) & (lanes.damping == 0) & (lanes.iterations >= 3)

    violation = jnp.max(space.violations(residuals) / lanes.row_scale, 0)
    is_close = new.score.feasible | (
        violation <= 0.1 * jnp.minimum(wanted, lanes.goal.coarse) - 1e-9
    )
    is_fixed = jnp.max(at.reach, 0) == 0
    is_absorbed = jnp.max(abs(new.misfit) / space.tolerance, 0) <= 0.5 * new.score.excess
    is_stuck = ~is_close & is_absorbed & (distance <= 0.1 * penalty) & (lanes.iterations >= 8)
    is_hopeless = ~is_close & (dual_bound > objective + 0.1 * penalty) & (violation > 0.01)
    return jnp.select(
        [
            is_close & (is_fixed | (distance <= wanted)),
            is_fixed | (looks_convex & (dual_bound > lanes.weight * lanes.goal.cutoff)),
            is_stuck | (is_hopeless & looks_convex & (penalty > 10) & (lanes.iterations >= 8)),
        ],
        [Outcome.CONVERGED, Outcome.CUT_OFF, Outcome.INFEASIBLE],
        Outcome.RUNNING,
    )
