"""Many starts side by side. A lane that ends takes the next start, and waits for no other."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._methods.alternating import lane as lanes
from jaxminlp._methods.alternating.lane import Course, Lane, Point
from jaxminlp._methods.alternating.plan import Plan
from jaxminlp._methods.record import Report
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import best_index, worst_score
from jaxminlp._nlp import augmented_solver as solvers

_TRIALS = 32  # evaluations of a lane in one step, at most
_REDRAWS = 16  # for each start, of points at which the model is undefined


class Batch(NamedTuple):
    lanes: Lane
    given: Array  # (START_ROWS, n) the user's starts
    drawn: Array  # starts so far
    lost: Array  # those of them that were undefined, and so are drawn again
    optima: Array  # (starts, n) the feasible points at which starts ended, then NaN


_each = jax.vmap(select)


def start(flat: Flat, plan: Plan, given: Array, starts: int, width: int) -> Batch:
    """A batch of ``width`` idle lanes, which the first step fills."""
    x = flat.centre()
    course = lanes.first_course(flat, plan, x, jnp.zeros(flat.size, bool), 0)
    scales = solvers.unit_scales(flat)
    solver = lanes.launch(flat, plan, course, scales)._replace(done=jnp.asarray(True))
    best = Point(x, worst_score(flat.dtype))
    idle = Lane(course._replace(ended=jnp.asarray(True)), scales, solver, best)
    stacked = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (width, *jnp.shape(leaf))), idle)
    optima = jnp.full((starts, flat.size), jnp.nan, flat.dtype)
    return Batch(stacked, jnp.asarray(given), jnp.int32(0), jnp.int32(0), optima)


def advance(flat: Flat, plan: Plan, batch: Batch, key: Array) -> tuple[Batch, Report]:
    """Give each waiting lane its next node, and spend a few evaluations on every lane."""
    batch = _refilled(flat, plan, _decided(flat, plan, batch), key)
    launched, for_scales = _launched(flat, plan, batch.lanes)
    stepped, for_descent = _descended(flat, plan, launched)
    best = jax.tree.map(lambda a: a[best_index(stepped.best.score)], stepped.best)
    x = flat.project(flat.layout.to_index(best.x))
    report = Report(x, best.score, for_scales + for_descent, jnp.all(stepped.course.ended))
    return batch._replace(lanes=stepped), report


def _decided(flat: Flat, plan: Plan, batch: Batch) -> Batch:
    """The batch after every lane whose node is solved has moved on, or has ended."""
    old = batch.lanes
    waiting = old.solver.done & ~old.course.ended
    course = _each(waiting, jax.vmap(functools.partial(lanes.decide, flat, plan))(old), old.course)
    at_first_node = (old.course.cycle == 0) & (old.course.turn == 0) & (old.course.unit.solved == 0)
    lost = waiting & at_first_node & (old.solver.descent.value == jnp.inf)
    lost &= batch.lost < _REDRAWS * len(batch.optima)
    found = waiting & course.ended & old.best.score.feasible
    slots = jnp.sum(~jnp.isnan(batch.optima[:, 0])) + jnp.cumsum(found) - 1
    points = jax.vmap(lambda x: flat.project(flat.layout.to_index(x)))(old.best.x)
    return batch._replace(
        lanes=old._replace(course=course._replace(ended=course.ended | lost)),
        lost=batch.lost + jnp.sum(lost, dtype=jnp.int32),
        optima=batch.optima.at[jnp.where(found, slots, len(batch.optima))].set(points, mode="drop"),
    )


def _refilled(flat: Flat, plan: Plan, batch: Batch, key: Array) -> Batch:
    """The batch with a new start in each idle lane, while there are starts left."""
    old = batch.lanes
    number = batch.drawn + jnp.cumsum(old.course.ended) - 1
    takes = old.course.ended & (number < len(batch.optima) + batch.lost)
    given = batch.given.at[number].get(mode="fill", fill_value=jnp.nan)
    unit = jax.random.uniform(key, (len(number), 2 * flat.size + 2), flat.dtype)
    fresh = jax.vmap(functools.partial(_new_course, flat, plan))(number == batch.lost, given, unit)
    score = _each(takes, worst_score(flat.dtype, takes.shape), old.best.score)
    new = old._replace(course=_each(takes, fresh, old.course), best=Point(old.best.x, score))
    return batch._replace(lanes=new, drawn=batch.drawn + jnp.sum(takes, dtype=jnp.int32))


def _new_course(flat: Flat, plan: Plan, is_first: Array, given: Array, unit: Array) -> Course:
    """A start, from 2n + 2 uniform numbers.

    The first relaxes every discrete variable, as the paper does. If all did, a convex model would
    lead them all to one point, so the others hold a random share of them where they start.
    """
    lower, upper = flat.finite_box(10.0)
    half = flat.discrete.astype(flat.dtype) / 2
    drawn = flat.project(lower - half + unit[: flat.size] * (upper - lower + 2 * half))
    share, firmness = jnp.where(is_first, 1, jnp.minimum(1.5 * unit[-2:], 1))
    chosen = unit[flat.size : -2] < share
    updates = jnp.round((plan.node_updates + 1) ** firmness) - 1
    relaxed = chosen & flat.layout.relaxable & plan.relaxes
    return lanes.first_course(
        flat, plan, jnp.where(jnp.isnan(given), drawn, given), relaxed, updates
    )


def _launched(flat: Flat, plan: Plan, batch: Lane) -> tuple[Lane, Array]:
    """The lanes with a solver for each new node, and the evaluations spent on their scales."""
    new = batch.solver.done & ~batch.course.ended
    rescaled = new & jax.vmap(functools.partial(lanes.needs_scales, flat))(batch.course)
    rescaled &= plan.scaled

    def rescale(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        found = jax.vmap(functools.partial(lanes.scales_for, flat))(batch.course)
        return _each(rescaled, found, carry[0]), jnp.asarray(False)

    scales = batch.scales
    if plan.scaled:
        # A loop of one pass at most, since under vmap a cond would compute Jacobians every step.
        scales, _ = jax.lax.while_loop(lambda c: c[1], rescale, (scales, jnp.any(rescaled)))
    solver = jax.vmap(functools.partial(lanes.launch, flat, plan))(batch.course, scales)
    return batch._replace(scales=scales, solver=_each(new, solver, batch.solver)), jnp.sum(rescaled)


def _descended(flat: Flat, plan: Plan, batch: Lane) -> tuple[Lane, Array]:
    """The lanes once half of them wait for a new node, and the evaluations spent."""
    live = jnp.sum(~batch.course.ended)

    def goes_on(carry: tuple[Any, ...]) -> Array:
        solver, _, trials, _ = carry
        return (trials < _TRIALS) & (2 * jnp.sum(~solver.done) > live)

    def one_trial(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        solver, best, trials, spent = carry
        descend = jax.vmap(functools.partial(lanes.descend, flat, plan))
        new = descend(batch._replace(solver=solver, best=best))
        kept = _each(solver.done, (solver, best), (new.solver, new.best))
        return *kept, trials + 1, spent + jnp.sum(~solver.done, dtype=jnp.int32)

    first = (batch.solver, batch.best, jnp.int32(0), jnp.int32(0))
    solver, best, _, spent = jax.lax.while_loop(goes_on, one_trial, first)
    return batch._replace(solver=solver, best=best), spent
