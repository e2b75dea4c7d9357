"""The stage that explores without derivatives, with one family in each lane.

Half of the children come from the line-up's boxes (Shahriari et al., 2016) and half from Guo's
subspaces (Li and Kang). A child replaces its father if it ranks higher, under an allowance for
violation that shrinks to the tolerance. A population that has stopped improving starts again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._methods import draws, variation
from jaxminlp._methods.hybrid.points import SearchModel
from jaxminlp._methods.hybrid.stage import Findings, Known, lane_draws, sample, scale_of
from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._model.ranking import Score, best_index, better

_PARENTS = 4


class PopulationState(NamedTuple):
    x: Array
    scores: Score
    allowance: Array
    age: Array  # steps since the start
    idle: Array  # steps since the leader improved


@dataclass(frozen=True)
class Population:
    lanes: int
    generations: int = 16  # in one step

    def start(self, model: SearchModel, known: Known) -> PopulationState:
        unranked = jnp.full(self.lanes, jnp.inf, known.seeds.dtype)
        zero = jnp.zeros((), known.seeds.dtype)
        return PopulationState(known.seeds, Score(unranked, unranked), zero + 1, zero, zero)

    def step(
        self, model: SearchModel, state: PopulationState, known: Known, key: Array
    ) -> tuple[PopulationState, Findings]:
        random = sample(model.space, draws.derive(key, 0), self.lanes)
        first = state._replace(x=jnp.where(jnp.isnan(state.x), random, state.x))
        is_undefined = state.scores.excess == jnp.inf
        first = first._replace(x=jnp.where((is_undefined & (state.age > 0))[None], random, first.x))

        def generation(i: Array, carry: tuple[PopulationState, Array, Score]) -> tuple:
            state, best, best_scores = carry
            children = _children(model, state, draws.derive(key, i + 1))
            x, fun, residuals = model.evaluate(
                jnp.where((i == 0) & is_undefined, state.x, children)
            )
            scores = model.space.score(fun, residuals)
            survives = stored(~better(state.scores, scores, state.allowance))
            kept = select(survives, (x, scores), (state.x, state.scores))
            best = select(better(scores, best_scores), (x, scores), (best, best_scores))
            return state._replace(x=kept[0], scores=kept[1]), *best

        carry = (first, first.x, first.scores)
        last, best, scores = jax.lax.fori_loop(0, self.generations, generation, carry)
        evaluations, work = self.generations * self.lanes, self.generations * 1.8 * model.cost
        findings = Findings(best, scores, jnp.zeros(self.lanes, bool), evaluations, work, False)
        return _aged(model, first, last), findings


def _children(model: SearchModel, state: PopulationState, key: Array) -> Array:
    space, x, scores = model.space, state.x, state.scores
    lanes = x.shape[1]
    lower, upper, discrete, categorical = (column[:, 0] for column in space[:4])
    kind, zoom, rate = lane_draws(key, 3, x)
    rivals, own = (jax.tree.map(lambda s, k=k: jnp.expand_dims(s, k), scores) for k in (1, 0))
    ranks = jnp.sum(better(rivals, own, state.allowance), 0)
    # Boxes follow the population's own spread, and now and then the whole domain.
    spread = 2 * (jnp.max(x, 1) - jnp.min(x, 1)) + 1e-9 * (1 + abs(x[:, 0]))
    radius = variation.rank_radius(ranks, lanes, spread, discrete)
    far = scale_of(space, x) * stored(jnp.exp(-100 * zoom))[None]
    radius = jnp.where((zoom < 0.2)[None], jnp.where(space.discrete, jnp.ceil(far), far), radius)
    radius, keys = stored((radius, [draws.derive(key, i) for i in range(4)]))
    boxed = variation.box_child(keys[0], x, radius, lower, upper, discrete, categorical, rate**3)
    picks = draws.below(keys[1], (_PARENTS, lanes), lanes)
    picks = picks.at[0].set(
        jnp.where(zoom < 0.3, jnp.argmin(ranks), jnp.arange(lanes)).astype(picks.dtype)
    )
    weights = variation.subspace_weights(keys[2], (_PARENTS, 1, lanes), x.dtype)
    parents, weights = stored((jnp.stack([x[:, row] for row in stored(picks)]), weights))
    mixed = variation.recombine(keys[3], parents, weights, lower, upper, categorical)
    return space.project(jnp.where((kind < 0.5)[None], boxed, mixed[:, 0]))


def _aged(model: SearchModel, old: PopulationState, new: PopulationState) -> PopulationState:
    before, after = (
        jax.tree.map(lambda s, p=p: s[best_index(p.scores)], p.scores) for p in (old, new)
    )
    gains = (after.excess < 0.9 * before.excess) & ~before.feasible
    gains |= after.fun < before.fun - 1e-8 * abs(after.fun) - 1e-12
    excess = new.scores.excess
    typical = jnp.exp(jnp.mean(jnp.log(jnp.clip(excess, 1, 1e12))))
    allowance = jnp.maximum(jnp.where(new.age == 0, typical, new.allowance / 2), 1)
    idle = jnp.where(gains | (allowance > 1), 0, new.idle + 1)
    size = jnp.sum(model.space.lower < model.space.upper)
    is_spent = (idle > 4 + size / 2) | (new.age > 100 + 30 * size)
    return PopulationState(
        x=jnp.where(is_spent, jnp.nan, new.x),
        scores=jax.tree.map(lambda part: jnp.where(is_spent, jnp.inf, part), new.scores),
        allowance=jnp.where(is_spent, 1, allowance),
        age=jnp.where(is_spent, 0, new.age + 1),
        idle=jnp.where(is_spent, 0, idle),
    )
