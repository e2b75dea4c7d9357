"""One start on its way through the cycles of Nema et al. (2009), Table 3.

A lane alternates between `descend`, which spends one evaluation on its present node, and `decide`,
which moves a lane whose node is solved on to the next node, unit or cycle. `launch` then sets the
solver up for that node. Each is written for one lane.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxminlp._methods.alternating import tuning
from jaxminlp._methods.alternating import unit as units
from jaxminlp._methods.alternating.partition import blocks_of
from jaxminlp._methods.alternating.tuning import Options
from jaxminlp._methods.population import Best, in_box
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import better
from jaxminlp._nlp import augmented_solver as solvers
from jaxminlp._nlp.augmented import Weights


class Start(NamedTuple):
    """Where a start stands among its cycles. Points are in index coordinates."""

    unit: units.Unit
    turn: Array  # which of the blocks the unit has
    cycle: Array  # from 0
    weights: Weights  # as the last unit A left them
    feasible: Array  # that unit met the constraints, so its multipliers are estimates
    previous: Best  # the point after the last cycle, and the start's best score by then
    idle: Array  # cycles since that score improved
    node_updates: Array  # with few, unit B may trade a violation for a lower cost
    ended: Array

    def in_unit_a(self, flat: Flat) -> Array:
        """Whether the unit is one that estimates the weights, which the trees after it borrow."""
        return jnp.any(self.unit.block & ~flat.discrete) | (self.turn == 0)


class Lane(NamedTuple):
    start: Start
    scales: solvers.Scales
    solver: solvers.Solver
    best: Best  # of this start, in natural coordinates


def new_start(flat: Flat, options: Options, is_first: Array, given: Array, unit: Array) -> Start:
    """A start at the ``given`` point, where that is not NaN, from 2n + 2 uniform numbers.

    The first relaxes every discrete variable, as the paper does. If all did, a convex model would
    lead them all to one point, so the others hold a random share of them where they start.
    """
    place, chance, shares = jnp.split(unit, [flat.size, 2 * flat.size])
    x = jnp.where(jnp.isnan(given), flat.project(in_box(flat, place[None])[0]), given)
    relaxing, updating = jnp.where(is_first, 1, jnp.minimum(tuning.MOST_RELAXED * shares, 1))
    relaxed = (chance < relaxing) & flat.layout.relaxable & (options.partition is None)
    updates = jnp.int32(jnp.round((options.node_updates + 1) ** updating) - 1)
    first = units.opened(flat, x, blocks_of(flat.layout, options.partition)[0], relaxed)
    zero, no, rows = jnp.int32(0), jnp.asarray(False), jnp.zeros(flat.row_count, flat.dtype)
    previous = Best.none(flat)._replace(x=x)
    return Start(first, zero, zero, Weights(rows, rows + 1), no, previous, zero, updates, no)


def launch(flat: Flat, options: Options, start: Start, scales: solvers.Scales) -> solvers.Solver:
    """A solver for the present node."""
    unit_a, node = start.in_unit_a(flat), start.unit.node
    # The paper's first tree has lambda = 0 and r = 1 throughout: only that gives its Table 4.
    cold = ~unit_a & (start.cycle == 0) & (not options.warm_start)
    multipliers = jnp.where(start.feasible & ~cold, start.weights.multipliers, 0)
    afresh = Weights(multipliers, scales.penalties(options._rules(flat)))
    weights = select(unit_a | start.feasible | cold, afresh, start.weights)
    x, lower, upper = map(flat.layout.to_natural, (node.x, node.lower, node.upper))
    updates = jnp.where(unit_a, options.max_updates, start.node_updates * ~cold).astype(jnp.int32)
    gives_up, cutoff = unit_a & options.scaled, start.unit.value
    return solvers.start(solvers.Task(x, lower, upper, weights, updates, gives_up, cutoff), scales)


def descend(flat: Flat, options: Options, lane: Lane) -> Lane:
    """Spend one evaluation on the present node."""
    solver, score = solvers.advance(flat, options._rules(flat), lane.scales, lane.solver)
    node = lane.start.unit.node
    whole = jnp.all((node.lower == node.upper) | ~flat.discrete)
    best = lane.best.offered(Best(solver.descent.x, score), eligible=whole)
    return lane._replace(solver=solver, best=best)


def searched(flat: Flat, options: Options, lane: Lane) -> tuple[Start, Array]:
    """The start once the unit has taken in its solved node, and whether the unit goes on."""
    start, solver = lane.start, lane.solver
    x = flat.layout.to_index(solver.descent.x)
    unit, goes_on = units.advance(flat, options, start.unit, x, solver.descent.value)
    estimates = start.in_unit_a(flat) & (unit.value < start.unit.value)
    found = solver.task.weights, flat.judge(solver.fun, solver.rows).feasible
    weights, feasible = select(estimates, found, (start.weights, start.feasible))
    return start._replace(unit=unit, weights=weights, feasible=feasible), goes_on


def decide(flat: Flat, options: Options, lane: Lane) -> Start:
    """The start of a lane whose node is solved."""
    start, goes_on = searched(flat, options, lane)
    blocks = jnp.asarray(blocks_of(flat.layout, options.partition))
    turn = (start.turn + 1) % len(blocks)
    unit = units.opened(flat, start.unit.best, blocks[turn], jnp.zeros(flat.size, bool))
    passed = start._replace(unit=unit, turn=turn)
    passed = select(turn == 0, _next_cycle(flat, options, passed, lane), passed)
    return select(goes_on, start, passed)


def _next_cycle(flat: Flat, options: Options, start: Start, lane: Lane) -> Start:
    """Count a cycle, and apply the stopping rule of eq. 13."""
    x, score, cycle = start.unit.best, lane.best.score, start.cycle + 1
    natural = flat.layout.to_natural(x)
    step = abs(natural - flat.layout.to_natural(start.previous.x))
    beyond_rounding = step > tuning.ROUNDING * jnp.finfo(flat.dtype).eps * abs(natural)
    # In its own units, a variable with a narrow range would seem never to move.
    distance = jnp.linalg.norm(step * beyond_rounding / jnp.minimum(lane.scales.x, 1))
    # A relaxation may round back to the start, whose continuous variables are not yet solved for.
    comparable = (cycle > 1) | (options.partition is not None)
    still = comparable & (distance <= options.step_tolerance)
    excess = jnp.where(score.feasible, 0, tuning.LESS_VIOLATION * score.excess)
    idle = jnp.where(better(score._replace(excess=excess), start.previous.score), 0, start.idle + 1)
    ended = still | (cycle >= options.max_cycles) | (idle >= (options.patience or jnp.inf))
    return start._replace(cycle=cycle, previous=Best(x, score), idle=idle, ended=ended)
