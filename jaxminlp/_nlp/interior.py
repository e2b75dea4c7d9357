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
from jaxminlp._nlp import barrier as elastic
from jaxminlp._nlp import interior_tuning as tuning
from jaxminlp._nlp.barrier import Distances, Iterate, PenaltyWeights
from jaxminlp._presolve.oracle import KktOracle, KktSystem
from jaxminlp._presolve.space import Space


class Outcome(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    INFEASIBLE = 2  # locally
    CUT_OFF = 3  # its dual bound passed the cutoff
    FAILED = 4


class Task(NamedTuple):
    """What a lane is asked to do. Three fields are (n, lanes) and natural; the rest (lanes,)."""

    lower: Array
    upper: Array
    lost_width: Array  # of a column that was fixed for being thin, which a dual bound must cover
    accuracy: Array  # the duality gap to reach, relative to the objective
    coarse: Array  # a larger one that will do while the objective is clearly below the cutoff
    cutoff: Array
    patience: Array  # the iterations allowed, or half of them once the barrier is small
    certifies: Array  # the problem is convex, and a proof will rest on the dual bound


class Accepted(NamedTuple):
    """A lane's last accepted point, and the step that it will try from there."""

    point: Iterate
    score: Score
    primal_residual: Array  # (m, lanes): residual - over + under
    barrier: Array
    step: Iterate
    error: Array  # the decrease that Newton's method still expects
    gap: Array  # of complementarity
    dual_bound: Array  # on the objective over the feasible points, if the problem is convex


class Solves(NamedTuple):
    task: Task
    weight: Array  # of the objective, which makes its slopes about 1
    row_scale: Array
    accepted: Accepted
    length: Array  # of the next primal trial; zero to linearise again at the same point
    dual_length: Array
    inertia_correction: Array
    discounts: Array
    iterations: Array
    outcome: Array

    @property
    def bound(self) -> Array:
        """The least objective within reach of a lane that has converged."""
        at = self.accepted
        estimate = at.score.fun - (at.gap + at.error) / self.weight
        return jnp.where(self.task.certifies, at.dual_bound, estimate)


def idle(n: int, m: int, lanes: int, dtype: np.dtype) -> Solves:
    """Lanes that have nothing to do."""
    columns, rows, zero = (np.zeros(shape, dtype) for shape in ((n, lanes), (m, lanes), lanes))
    point, count = Iterate(*[columns] * 3, *[rows] * 3), np.zeros(lanes, np.int32)
    task = Task(columns, columns, columns, zero, zero, zero, zero, zero > 0)
    accepted = Accepted(point, Score(zero, zero), rows, zero, point, zero, zero, zero)
    outcome = np.full(lanes, Outcome.FAILED, np.int32)
    return Solves(task, zero, rows, accepted, zero, zero, zero, count, count, outcome)


def start(space: Space, oracle: KktOracle, task: Task, x: Array, barrier: Array) -> Solves:
    """Lanes at (n, lanes) points. A ``barrier`` of 0.1 is robust; a smaller one stays nearer."""
    x = jnp.clip(x, task.lower, task.upper)
    margin = barrier[None] * elastic.distances_at(space, x, task.lower, task.upper).reach
    x = stored(jnp.clip(x, task.lower + margin, task.upper - margin))
    at = elastic.distances_at(space, x, task.lower, task.upper)
    values, slopes = oracle.slopes(x, at.reach)
    residuals = jnp.maximum(values[1:], tuning.LEAST_RESIDUAL)
    steepness = jnp.maximum(slopes[0], tuning.LEAST_RELATIVE_SLOPE * abs(values[0]))
    steepness = jnp.minimum(steepness, tuning.LARGEST_SCALE.of(x))
    weight = 1 / jnp.where(slopes[0] > 0, steepness, tuning.FLAT_SCALE * space.size_of(values[0]))
    row_scale = jnp.maximum(slopes[1:], tuning.SCALE_PER_VIOLATION * space.violations(residuals))
    least_scale = tuning.LEAST_TOLERANCES_IN_SCALE.of(x) * space.tolerance
    row_scale = jnp.clip(row_scale, least_scale, tuning.LARGEST_SCALE.of(x))
    slack = jnp.maximum(abs(residuals), jnp.minimum(barrier[None], tuning.LEAST_SLACK) * row_scale)
    y, row_scale = stored((jnp.where(space.equality, 0, barrier[None] / slack), row_scale))
    point = elastic.centred(x, at, y, elastic.penalty_weights(space, row_scale), barrier)
    zero, count = jnp.zeros_like(barrier), jnp.zeros(barrier.shape, jnp.int32)
    unknown = zero + jnp.inf
    still = jax.tree.map(jnp.zeros_like, point)
    accepted = Accepted(
        point, Score(unknown, unknown), still.y, barrier, still, unknown, unknown, -unknown
    )
    return Solves(task, weight, row_scale, accepted, zero, zero, zero, count, count, count)


def iterate(space: Space, oracle: KktOracle, solves: Solves) -> Solves:
    """One iteration of every lane; those that have ended stay as they are."""
    old, task = solves.accepted, solves.task
    weights = stored(elastic.penalty_weights(space, solves.row_scale))
    point = stored(elastic.moved(old.point, old.step, solves.length, solves.dual_length))
    at = stored(elastic.distances_at(space, point.x, task.lower, task.upper))
    gap, pairs = elastic.duality_gap(space, point, at, weights)
    wanted = _wanted_gap(space, solves, pairs)
    barrier = stored(_next_barrier(solves, gap, wanted, pairs))
    system = elastic.kkt_system(
        point, at, weights, solves.row_scale, solves.weight, barrier, solves.inertia_correction
    )
    mirrors = solves.inertia_correction > tuning.MIRRORING_CORRECTION
    system = system._replace(
        smoothing=jnp.where(task.certifies, -barrier, barrier),
        mirror=jnp.where(mirrors, -system.mirror, system.mirror),
    )
    found = oracle.newton(stored(system))

    residuals = jnp.maximum(found.residuals, tuning.LEAST_RESIDUAL) * space.is_row
    gradient = jnp.where(at.reach > 0, found.gradient, 0)
    primal_residual = residuals + (point.under - point.over) * space.is_row
    step = stored(elastic.whole_step(space, point, at, weights, barrier, found.dx, found.dy))
    error = abs(jnp.sum(step.x * (system.primal_side - gradient), 0))
    error += jnp.sum(abs((point.y + step.y) * primal_residual), 0)
    error, is_usable = stored((error, (found.wrong_pivots == 0) & jnp.isfinite(error)))
    share = 1 - jnp.clip(barrier, *tuning.BOUNDARY_MARGINS)
    length, dual_length = elastic.step_lengths(space, point, at, weights, step, share)
    step = jax.tree.map(lambda part: jnp.where(is_usable[None], part, 0), step)
    score, penalty = space.score(found.fun, residuals), jnp.sum(point.y * residuals, 0)
    dual_bound = score.fun + (penalty - _largest_fall(task, at, found.gradient)) / solves.weight
    dual_bound = jnp.where(jnp.min(space.convex_side * point.y, 0) < 0, -jnp.inf, dual_bound)
    is_fixed = jnp.max(at.reach, 0) == 0
    is_point = is_fixed & (~task.certifies | (jnp.max(task.lost_width, 0) == 0))
    dual_bound = jnp.where(is_point, jnp.where(score.feasible, score.fun, jnp.inf), dual_bound)
    # Among dependent rows the multipliers drift, and promise a fall that whole steps never bring.
    is_whole = (
        (solves.length == 1)
        & (solves.inertia_correction == 0)
        & score.feasible
        & old.score.feasible
    )
    seen = tuning.ERROR_PER_CHANGE * solves.weight * abs(score.fun - old.score.fun)
    error = jnp.where(is_whole, jnp.clip(seen, tuning.LEAST_ERROR_SHARE * error, error), error)
    last_error = jnp.where(is_usable, error, old.error)
    new = Accepted(point, score, primal_residual, barrier, step, last_error, gap, dual_bound)

    runs = solves.outcome == Outcome.RUNNING
    accepts = stored(runs & _is_acceptable(space, solves, new, at, weights))
    distance = jnp.where(is_usable, gap + error, jnp.inf)
    outcome = _verdict(space, solves, new, is_fixed, residuals, penalty, distance, wanted)
    outcome = stored(jnp.where(accepts, outcome, Outcome.RUNNING))
    # The penalties may just be too low, so weigh the objective less before giving up.
    discounts = (outcome == Outcome.INFEASIBLE) & (solves.discounts < tuning.DISCOUNTS)
    outcome = jnp.where(discounts, Outcome.RUNNING, outcome)
    allowed = jnp.where(barrier < tuning.SMALL_BARRIER, 2 * task.patience, task.patience)
    is_lost = (solves.iterations >= allowed) | (~accepts & (solves.length == 0))
    outcome = jnp.where((outcome == Outcome.RUNNING) & is_lost, Outcome.FAILED, outcome)

    shorter = jnp.where(solves.length < tuning.SHORTEST_STEP, 0, solves.length / 2)
    length, dual_length = (jnp.where(is_usable & ~discounts, a, 0) for a in (length, dual_length))
    return solves._replace(
        weight=jnp.where(discounts, tuning.DISCOUNT * solves.weight, solves.weight),
        accepted=select(accepts, new, old),
        length=jnp.where(accepts, length, shorter),
        dual_length=jnp.where(accepts, dual_length, jnp.minimum(solves.dual_length, shorter)),
        inertia_correction=_next_inertia_correction(solves, accepts, is_usable, barrier),
        discounts=solves.discounts + discounts,
        iterations=solves.iterations + runs,
        outcome=jnp.where(runs, outcome, solves.outcome).astype(jnp.int32),
    )


def with_exact_scores(space: Space, oracle: KktOracle, solves: Solves) -> Solves:
    """A solve that ends early may meet a row only by way of a kink that is still rounded off."""
    if (values := oracle.exact(solves.accepted.point.x)) is None:
        return solves
    score = space.score(values[0], jnp.maximum(values[1:], tuning.LEAST_RESIDUAL) * space.is_row)
    return solves._replace(accepted=solves.accepted._replace(score=score))


def is_convex_at(space: Space, oracle: KktOracle, solves: Solves, x: Array) -> Array:
    """Whether each lane's Lagrangian curves upward at another point of its box.

    If it does so everywhere, the lane's local optimum is a global one.
    """
    reach = elastic.distances_at(space, x, solves.task.lower, solves.task.upper).reach
    y, weight = solves.accepted.point.y, solves.weight
    # With so large a dual diagonal the rows add no curvature, and the pivots are the Hessian's.
    system = KktSystem(
        x=x,
        reach=reach,
        primal_diagonal=tuning.NEGLIGIBLE_CURVATURE.of(x) / reach**2,
        primal_side=jnp.zeros_like(x),
        multipliers=y,
        dual_diagonal=jnp.full_like(y, tuning.LARGEST_SCALE.of(x)),
        dual_side=jnp.zeros_like(y),
        weight=weight,
        smoothing=jnp.ones_like(weight),
        mirror=jnp.ones_like(weight),
    )
    return oracle.newton(stored(system)).wrong_pivots == 0


def _wanted_gap(space: Space, solves: Solves, pairs: Array) -> Array:
    task, fun = solves.task, solves.accepted.score.fun
    size = jnp.minimum(solves.weight * space.size_of(fun), 1)
    lead = tuning.GAP_PER_LEAD * solves.weight * (task.cutoff - fun)
    enough = jnp.clip(jnp.where(lead > 0, lead, 0), task.accuracy * size, task.coarse * size)
    # A point that is well worse than the cutoff will be dropped, however exact it is.
    rough = jnp.where((lead < 0) & (fun < jnp.inf) & ~task.certifies, -lead, 0)
    enough = jnp.maximum(enough, jnp.minimum(rough, tuning.ROUGHEST_GAP * size))
    return jnp.maximum(enough, tuning.LEAST_BARRIER.of(size) * pairs)


def _next_barrier(solves: Solves, gap: Array, wanted: Array, pairs: Array) -> Array:
    """The longer the step just taken, the more the barrier falls; after a jam it may rise."""
    old = solves.accepted.barrier
    blocked = 1 - jnp.minimum(solves.length, solves.dual_length)
    fastest = jnp.minimum(tuning.BARRIER_FALL, tuning.SUPERLINEAR_FALL * jnp.sqrt(jnp.sqrt(old)))
    aim = jnp.maximum(blocked**2, fastest) * gap
    aim = jnp.maximum(aim, tuning.GAP_PER_ERROR * solves.accepted.error)
    aim = jnp.maximum(aim, tuning.GAP_PER_WANTED * wanted)
    ceiling = jnp.minimum(jnp.where(solves.length > 0, 2 * old, old), tuning.LARGEST_BARRIER)
    return jnp.minimum(aim / pairs, ceiling)


def _next_inertia_correction(
    solves: Solves, accepts: Array, is_usable: Array, barrier: Array
) -> Array:
    old = solves.inertia_correction
    lowered = jnp.where(old > tuning.LEAST_CORRECTION, old / tuning.CORRECTION_FALL, 0)
    first = jnp.minimum(tuning.FIRST_CORRECTION, tuning.FIRST_PER_ROOT_BARRIER * jnp.sqrt(barrier))
    raised = jnp.maximum(tuning.CORRECTION_RISE * old, first)
    after_jam = jnp.maximum(tuning.CORRECTION_FALL * old, tuning.JAM_CORRECTION * barrier)
    refused = jnp.where(solves.length < tuning.JAMMED_STEP, after_jam, old)
    return jnp.where(accepts, jnp.where(is_usable, lowered, raised), refused)


def _is_acceptable(
    space: Space, solves: Solves, new: Accepted, at: Distances, weights: PenaltyWeights
) -> Array:
    """A filter without memory: the primal residual or the barrier Lagrangian must fall.

    The Lagrangian stands in for the objective to avoid the Maratos effect (Ulbrich, 2004).
    """
    old, epsilon = solves.accepted, np.finfo(at.below.dtype).eps
    before = elastic.distances_at(space, old.point.x, solves.task.lower, solves.task.upper)
    of_columns = (at.below / before.below) * (at.above / before.above)
    of_rows = (new.point.over / old.point.over) * (new.point.under / old.point.under)
    logs = _sum_of_logs(of_columns) + _sum_of_logs(jnp.where(space.is_row, of_rows, 1))
    rows = weights.highest * (new.point.over - old.point.over)
    rows += new.point.y * (new.primal_residual - old.primal_residual)
    rows -= weights.lowest * (new.point.under - old.point.under)
    change = solves.weight * (new.score.fun - old.score.fun) - old.barrier * logs
    change += jnp.sum(rows * space.is_row, 0)
    noise = tuning.ROUNDING_ERRORS * epsilon * (1 + solves.weight * abs(new.score.fun))
    noise += tuning.NOISE_PER_BARRIER * old.barrier
    # A kink that is smoothed from below rises as the barrier falls.
    noise += solves.task.certifies * abs(old.barrier - new.barrier)
    now, then = (jnp.sum(abs(a.primal_residual) * (1 / solves.row_scale), 0) for a in (new, old))
    fits_better = now < (1 - tuning.SUFFICIENT_FALL * solves.length) * then
    fits_better &= then > 10 * tuning.ROUNDING_ERRORS * epsilon
    costs_less = (change <= noise) & (now <= jnp.maximum(2 * then, tuning.LARGEST_RESIDUAL))
    is_defined = (new.score.excess < jnp.inf) & (logs > -jnp.inf)
    return is_defined & ((solves.length == 0) | fits_better | costs_less)


def _sum_of_logs(ratios: Array) -> Array:
    """Logarithms are dear, so a few ratios are multiplied first; one step keeps them in range."""
    group = tuning.RATIOS_IN_A_LOG if ratios.dtype == np.float64 else 1
    ratios = jnp.pad(ratios, [(0, -len(ratios) % group), (0, 0)], constant_values=1)
    first, *others = ratios.reshape(group, -1, ratios.shape[1])
    for other in others:
        first = first * other
    return jnp.sum(jnp.log(first), 0)


def _largest_fall(task: Task, at: Distances, gradient: Array) -> Array:
    """How far the Lagrangian's tangent plane falls to the lowest corner of the box."""
    certified = tuning.CERTIFIED_RANGE * jnp.maximum(at.size, 1)
    far = jnp.where(task.certifies[None], certified, tuning.TRUSTED_RANGE * at.size)
    down, up = jnp.where(at.has_lower, at.below, far), jnp.where(at.has_upper, at.above, far)
    way = jnp.where(at.reach > 0, jnp.where(gradient > 0, down, up), task.lost_width)
    return jnp.sum(jnp.where(way > 0, abs(gradient) * way, 0), 0)


def _verdict(
    space: Space,
    solves: Solves,
    new: Accepted,
    is_fixed: Array,
    residuals: Array,
    penalty: Array,
    distance: Array,
    wanted: Array,
) -> Array:
    """The outcome at a point whose objective is estimated to be ``distance`` from the optimum."""
    task, iterations = solves.task, solves.iterations
    shortfall = solves.weight * (new.score.fun - new.dual_bound)
    looks_convex = (distance < jnp.inf) & (solves.inertia_correction == 0)
    looks_convex &= iterations >= tuning.ITERATIONS_BEFORE_CUTOFF

    violation = jnp.max(space.violations(residuals) * (1 / solves.row_scale), 0)
    allowed = tuning.VIOLATION_PER_GAP * jnp.minimum(wanted, task.coarse) - tuning.LEAF_VIOLATION
    is_close = new.score.feasible | (violation <= allowed)
    is_certain = ~task.certifies | (shortfall <= tuning.CERTIFIED_PER_WANTED * wanted)
    # The elastic parts have taken up the violation, and Newton's method will not lessen it.
    is_absorbed = jnp.max(abs(new.primal_residual) / space.tolerance, 0) <= new.score.excess / 2
    is_stuck = is_absorbed & (distance <= tuning.CLEAR_SHARE * penalty)
    is_hopeless = (-shortfall > tuning.CLEAR_SHARE * penalty) & looks_convex
    is_hopeless &= (violation > tuning.CLEAR_VIOLATION) & (penalty > tuning.CLEAR_PENALTY)
    has_tried = ~is_close & (iterations >= tuning.ITERATIONS_BEFORE_INFEASIBLE)
    outcome = jnp.where(has_tried & (is_stuck | is_hopeless), Outcome.INFEASIBLE, Outcome.RUNNING)
    is_cut_off = is_fixed | (looks_convex & (new.dual_bound > task.cutoff))
    outcome = jnp.where(is_cut_off, Outcome.CUT_OFF, outcome)
    converges = is_close & (is_fixed | ((distance <= wanted) & is_certain))
    return jnp.where(converges, Outcome.CONVERGED, outcome)
