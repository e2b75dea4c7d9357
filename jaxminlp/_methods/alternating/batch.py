"""Many starts side by side. A lane that ends takes the next start, and waits for no other."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._methods.alternating import lane as lanes
from jaxminlp._methods.alternating import tuning
from jaxminlp._methods.alternating.lane import Lane, Start
from jaxminlp._methods.alternating.tuning import Options
from jaxminlp._methods.population import Best
from jaxminlp._methods.steps import Report
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._nlp import augmented_solver as solvers


class Batch(NamedTuple):
    lanes: Lane
    given: Array  # (START_ROWS, n) the user's starts
    drawn: Array  # starts so far
    undefined: Array  # those of them at which the model was, and which so are drawn again
    optima: Array  # (starts, n) the feasible points at which starts ended, then NaN


_each = jax.vmap(select)


def idle(flat: Flat, options: Options, given: Array, width: int) -> Batch:
    """A batch of ``width`` idle lanes, which the first step fills."""
    yes, unit = jnp.asarray(True), jnp.zeros(2 * flat.size + 2, flat.dtype)
    start = lanes.new_start(flat, options, yes, flat.centre(), unit)._replace(ended=yes)
    scales = solvers.unit_scales(flat)
    solver = lanes.launch(flat, options, start, scales)._replace(done=yes)
    lane = Lane(start, scales, solver, Best.none(flat))
    stacked = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (width, *jnp.shape(leaf))), lane)
    optima = Best.none(flat, options.starts).x
    return Batch(stacked, jnp.asarray(given), jnp.int32(0), jnp.int32(0), optima)


def advance(flat: Flat, options: Options, batch: Batch, key: Array) -> tuple[Batch, Report]:
    """Give each waiting lane its next node, and spend a few evaluations on every lane."""
    batch = _refilled(flat, options, _decided(flat, options, batch), key)
    launched, for_scales = _launched(flat, options, batch.lanes)
    stepped, for_descent = _descended(flat, options, launched)
    x, score = stepped.best.overall()
    x, finished = flat.project(flat.layout.to_index(x)), jnp.all(stepped.start.ended)
    return batch._replace(lanes=stepped), Report(x, score, for_scales + for_descent, finished)


def _decided(flat: Flat, options: Options, batch: Batch) -> Batch:
    """The batch after every lane whose node is solved has moved on, or has ended."""
    old = batch.lanes
    waiting = old.solver.done & ~old.start.ended
    start = _each(waiting, jax.vmap(functools.partial(lanes.decide, flat, options))(old), old.start)
    at_first_node = (old.start.cycle == 0) & (old.start.turn == 0) & (old.start.unit.solved == 0)
    undefined = waiting & at_first_node & (old.solver.descent.value == jnp.inf)
    undefined &= batch.undefined < tuning.REDRAWS * options.starts
    found = waiting & start.ended & old.best.score.feasible
    slots = jnp.sum(~jnp.isnan(batch.optima[:, 0])) + jnp.cumsum(found) - 1
    points = jax.vmap(lambda x: flat.project(flat.layout.to_index(x)))(old.best.x)
    return batch._replace(
        lanes=old._replace(start=start._replace(ended=start.ended | undefined)),
        undefined=batch.undefined + jnp.sum(undefined, dtype=jnp.int32),
        optima=batch.optima.at[jnp.where(found, slots, options.starts)].set(points, mode="drop"),
    )


def _refilled(flat: Flat, options: Options, batch: Batch, key: Array) -> Batch:
    """The batch with a new start in each idle lane, while there are starts left."""
    old = batch.lanes
    number = batch.drawn + jnp.cumsum(old.start.ended) - 1
    takes = old.start.ended & (number < options.starts + batch.undefined)
    given = batch.given.at[number].get(mode="fill", fill_value=jnp.nan)
    unit = jax.random.uniform(key, (len(number), 2 * flat.size + 2), flat.dtype)
    new_start = jax.vmap(functools.partial(lanes.new_start, flat, options))
    fresh = new_start(number == batch.undefined, given, unit), Best.none(flat, len(number))
    start, best = _each(takes, fresh, (old.start, old.best))
    drawn = batch.drawn + jnp.sum(takes, dtype=jnp.int32)
    return batch._replace(lanes=old._replace(start=start, best=best), drawn=drawn)


def _launched(flat: Flat, options: Options, batch: Lane) -> tuple[Lane, Array]:
    """The lanes with a solver for each new node, and the evaluations spent on their scales."""
    start, scales, new = batch.start, batch.scales, batch.solver.done & ~batch.start.ended
    unit_a = jax.vmap(Start.in_unit_a, (0, None))(start, flat)
    rescaled, node = new & unit_a & (start.unit.solved == 0) & options.scaled, start.unit.node

    def rescale(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        x, moving = jax.vmap(flat.layout.to_natural)(node.x), node.lower < node.upper
        found = jax.vmap(functools.partial(solvers.scales_near, flat))(x, moving)
        return _each(rescaled, found, carry[0]), jnp.asarray(False)

    if options.scaled:
        # A loop of one pass at most, since under vmap a cond would compute Jacobians every step.
        scales, _ = jax.lax.while_loop(lambda c: c[1], rescale, (scales, jnp.any(rescaled)))
    solver = jax.vmap(functools.partial(lanes.launch, flat, options))(start, scales)
    return batch._replace(scales=scales, solver=_each(new, solver, batch.solver)), jnp.sum(rescaled)


def _descended(flat: Flat, options: Options, batch: Lane) -> tuple[Lane, Array]:
    """The lanes once half of them wait for a new node, and the evaluations spent."""
    live = jnp.sum(~batch.start.ended)

    def goes_on(carry: tuple[Any, ...]) -> Array:
        solver, _, trials, _ = carry
        return (trials < tuning.STEP_TRIALS) & (2 * jnp.sum(~solver.done) > live)

    def one_trial(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        solver, best, trials, spent = carry
        descend = jax.vmap(functools.partial(lanes.descend, flat, options))
        new = descend(batch._replace(solver=solver, best=best))
        kept = _each(solver.done, (solver, best), (new.solver, new.best))
        return *kept, trials + 1, spent + jnp.sum(~solver.done, dtype=jnp.int32)

    first = (batch.solver, batch.best, jnp.int32(0), jnp.int32(0))
    solver, best, _, spent = jax.lax.while_loop(goes_on, one_trial, first)
    return batch._replace(solver=solver, best=best), spent
