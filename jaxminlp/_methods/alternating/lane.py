"""One start on its way through the cycles of Nema et al. (2009), Table 3.

A lane alternates between `descend`, which spends one evaluation on its present node, and `decide`,
which moves a lane whose node is solved on to the next node, unit or cycle. `launch` then sets the
solver up for that node. Each is written for one lane.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxminlp._methods.alternating import unit as units
from jaxminlp._methods.alternating.plan import Plan
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, better, worst_score
from jaxminlp._nlp import augmented_solver as solvers
from jaxminlp._nlp.augmented import Weights


class Point(NamedTuple):
    x: Array  # (n,)
    score: Score


class Course(NamedTuple):
    """Where a start stands among its cycles. Points are in index coordinates."""

    unit: units.Unit
    turn: Array  # which block of the plan the unit has
    cycle: Array  # from 0
    weights: Weights  # as the last unit A left them
    feasible: Array  # that unit met the constraints, so its multipliers are estimates
    previous: Point  # the point after the last cycle, and the start's best score by then
    fruitless: Array  # cycles since that score improved
    node_updates: Array  # with few, unit B may trade a violation for a lower cost
    ended: Array


class Lane(NamedTuple):
    course: Course
    scales: solvers.Scales
    solver: solvers.Solver
    best: Point  # of this start, in natural coordinates


def first_course(flat: Flat, plan: Plan, x: Array, relaxed: Array, node_updates: Array) -> Course:
    """The course of a start at ``x``, whose first unit frees the (n,) ``relaxed`` columns too."""
    unit = units.start(flat, x, jnp.asarray(plan.blocks[0]), relaxed)
    zero, no, rows = jnp.int32(0), jnp.asarray(False), jnp.zeros(flat.row_count, flat.dtype)
    previous = Point(x, worst_score(flat.dtype))
    return Course(
        unit, zero, zero, Weights(rows, rows + 1), no, previous, zero, jnp.int32(node_updates), no
    )


def is_unit_a(flat: Flat, course: Course) -> Array:
    """Whether the unit is one that estimates the weights, which the trees after it borrow."""
    return jnp.any(course.unit.block & ~flat.discrete) | (course.turn == 0)


def needs_scales(flat: Flat, course: Course) -> Array:
    return is_unit_a(flat, course) & (course.unit.solved == 0)


def scales_for(flat: Flat, course: Course) -> solvers.Scales:
    x, lower, upper = course.unit.node
    return solvers.scales_near(flat, flat.layout.to_natural(x), lower < upper)


def launch(flat: Flat, plan: Plan, course: Course, scales: solvers.Scales) -> solvers.Solver:
    """A solver for the present node."""
    afresh = Weights(
        jnp.where(course.feasible, course.weights.multipliers, 0), scales.penalties(plan.rules)
    )
    unit_a = is_unit_a(flat, course)
    x, lower, upper = (flat.layout.to_natural(part) for part in course.unit.node)
    updates = jnp.where(unit_a, plan.max_updates, course.node_updates).astype(jnp.int32)
    weights = select(unit_a | course.feasible, afresh, course.weights)
    return solvers.start(
        solvers.Task(x, lower, upper, weights, updates, unit_a & plan.scaled, course.unit.value),
        scales,
    )


def descend(flat: Flat, plan: Plan, lane: Lane) -> Lane:
    """Spend one evaluation on the present node."""
    solver, score = solvers.advance(flat, plan.rules, lane.scales, lane.solver)
    _, lower, upper = lane.course.unit.node
    improved = jnp.all((lower == upper) | ~flat.discrete) & better(score, lane.best.score)
    best = select(improved, Point(solver.descent.x, score), lane.best)
    return lane._replace(solver=solver, best=best)


def searched(flat: Flat, plan: Plan, lane: Lane) -> tuple[Course, Array]:
    """The course once the unit has taken in its solved node, and whether the unit goes on."""
    course, solver = lane.course, lane.solver
    x = flat.layout.to_index(solver.descent.x)
    unit, goes_on = units.advance(flat, plan, course.unit, x, solver.descent.value)
    estimates = is_unit_a(flat, course) & (unit.value < course.unit.value)
    found = solver.task.weights, flat.judge(solver.fun, solver.rows).feasible
    weights, feasible = select(estimates, found, (course.weights, course.feasible))
    return course._replace(unit=unit, weights=weights, feasible=feasible), goes_on


def decide(flat: Flat, plan: Plan, lane: Lane) -> Course:
    """The course of a lane whose node is solved."""
    course, goes_on = searched(flat, plan, lane)
    turn = (course.turn + 1) % len(plan.blocks)
    block = jnp.asarray(plan.blocks)[turn]
    unit = units.start(flat, course.unit.best, block, jnp.zeros_like(block))
    passed = course._replace(unit=unit, turn=turn)
    passed = select(turn == 0, _next_cycle(flat, plan, passed, lane.best.score), passed)
    return select(goes_on, course, passed)


def _next_cycle(flat: Flat, plan: Plan, course: Course, score: Score) -> Course:
    """Count a cycle, and apply the stopping rule of eq. 13."""
    x, cycle = course.unit.best, course.cycle + 1
    natural = flat.layout.to_natural(x)
    distance = jnp.linalg.norm(natural - flat.layout.to_natural(course.previous.x))
    rounding = 64 * jnp.finfo(flat.dtype).eps * jnp.linalg.norm(natural)
    # A relaxation may round back to the start, whose continuous variables are not yet solved for.
    comparable = (cycle > 1) | (not plan.relaxes)
    still = comparable & (distance <= jnp.maximum(plan.step_tolerance, rounding))
    handicapped = score._replace(excess=jnp.where(score.feasible, 0, 1.01 * score.excess))
    fruitless = jnp.where(better(handicapped, course.previous.score), 0, course.fruitless + 1)
    ended = still | (cycle >= plan.max_cycles) | (fruitless >= plan.patience)
    return course._replace(cycle=cycle, previous=Point(x, score), fruitless=fruitless, ended=ended)
