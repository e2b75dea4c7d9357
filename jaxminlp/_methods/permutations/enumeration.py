"""Try every point of a finite space with permutations, and so prove what is found."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.permutations import tuning
from jaxminlp._methods.population import Best, evaluate, take
from jaxminlp._methods.steps import Report
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import best_index, better, order


class Tried(NamedTuple):
    count: Array
    best: Best  # of each lane


def nothing_tried(flat: Flat) -> Tried:
    return Tried(np.int32(0), Best.none(flat, tuning.ENUMERATED_LANES))


def advance(flat: Flat, state: Tried) -> tuple[Tried, Report]:
    """One batch. After the last, the report has the optimum as its bound."""
    numbers = state.count + np.arange(tuning.ENUMERATED_LANES, dtype=np.int32)
    x, is_inside, total = numbered_points(flat, numbers)
    x = jnp.where(is_inside[None], x, flat.centre()[:, None])
    scores, is_new = evaluate(flat, x).score, is_inside & (numbers < total)
    wins = is_new & (better(scores, state.best.score) | jnp.isnan(state.best.x[:, 0]))
    best = Best(
        jnp.where(wins[:, None], x.T, state.best.x),
        jax.tree.map(lambda new, old: jnp.where(wins, new, old), scores, state.best.score),
    )
    leader, finished = take(best, best_index(best.score)), numbers[-1] + 1 >= total
    bound = jnp.where(leader.score.feasible, leader.score.fun, np.inf)
    # A model that was never defined is more likely mistaken than infeasible.
    bound = jnp.where(finished & (leader.score.excess < np.inf), bound, -np.inf)
    report = Report(leader.x, leader.score, jnp.sum(numbers < total), finished, bound=bound)
    return Tried(numbers[-1] + 1, best), report


def optima(state: Tried) -> Array:
    return state.best.x[order(state.best.score)[: tuning.MOST_OPTIMA]]


def numbered_points(flat: Flat, numbers: Array) -> tuple[Array, Array, Array]:
    """The (n, k) points of a mixed radix, which of them keep the bounds, and how many there are."""
    spans, is_free = flat.layout.permutations.spans, jnp.asarray(flat.lower < flat.upper)
    radices = jnp.where(is_free, flat.upper - flat.lower + 1, 1).astype(np.int32)
    for span in spans:
        left = jnp.cumsum(is_free[span][::-1], dtype=np.int32)[::-1]
        radices = radices.at[span].set(jnp.where(is_free[span], left, 1))
    strides = jnp.cumprod(radices, dtype=np.int32)
    digits = jax.lax.rem(
        jax.lax.div(numbers[None], (strides // radices)[:, None]), radices[:, None]
    )
    x = flat.lower[:, None] + digits.astype(flat.dtype)
    for span in spans:
        x = x.at[span].set(_decoded(digits[span], is_free[span], flat.lower[span]).astype(x.dtype))
    is_inside = jnp.all((flat.lower[:, None] <= x) & (x <= flat.upper[:, None]), axis=0)
    return x, is_inside, strides[-1]


def _decoded(digits: Array, is_free: Array, lower: Array) -> Array:
    """Permutations from the (count, k) Lehmer codes of the entries that are not fixed."""
    places = np.arange(len(digits), dtype=np.int32)

    def make_room(step: Array, ranks: Array) -> Array:
        i = places[-1] - step
        return ranks + (((places > i) & is_free[i])[:, None] & (ranks >= ranks[i][None]))

    ranks = jax.lax.fori_loop(np.int32(0), np.int32(len(places)), make_room, digits)
    is_taken = jnp.any((lower[None] == places[:, None]) & ~is_free[None], axis=1)
    return jnp.where(is_free[:, None], jnp.argsort(is_taken, stable=True)[ranks], lower[:, None])
