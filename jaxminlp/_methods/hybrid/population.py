"""The stage that explores without derivatives, with one family in each lane.

Half of the children come from the line-up's boxes (Shahriari et al., 2016) and half from Guo's
subspaces (Li and Kang). A child replaces its father if it ranks higher, under an allowance for
violation that shrinks to the tolerance. A population that has stopped improving starts again.

Since a child meets only its father, more families alone would gain little. So each step of a wide
or rugged search also breeds a generation of a stock, whose best child joins the families.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws, variation
from jaxminlp._methods.breeding.stock import Stock
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.breeder import Breeder
from jaxminlp._methods.hybrid.stage import PointModel, Shared, lane_draws, large_move, sample
from jaxminlp._methods.steps import Report, repeated
from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._model.ranking import Score, best_index, better
from jaxminlp._presolve.model import PresolvedModel
from jaxminlp._presolve.space import Space

_STOCK = 2**16  # its stream of random numbers, beyond those of the generations


class Families(NamedTuple):
    x: Array  # NaN where a family has yet to be drawn
    scores: Score
    allowance: Array
    age: Array  # steps since the start
    idle: Array  # steps since the leader improved
    stock: Stock | None = None


@dataclass(frozen=True)
class Population:
    lanes: int
    generations: int  # in one step
    breeds: bool = False

    @staticmethod
    def of(lanes: int, model: PresolvedModel, *, for_run: bool) -> "Population":
        """A narrow stage needs many batches for a generation of the stock, which `run` lacks."""
        is_rugged = len(model.sides.row) == 0 and model.layout.size >= tuning.FEWEST_BRED_COLUMNS
        is_worthwhile = is_rugged and not for_run and lanes >= tuning.CPU_LANES
        return Population(lanes, tuning.GENERATIONS, is_worthwhile or lanes >= tuning.WIDE_LANES)

    def start(self, n: int, m: int, dtype: np.dtype) -> Families:
        unranked, zero = np.full(self.lanes, np.inf, dtype), np.zeros((), dtype)
        x = np.full((n, self.lanes), np.nan, dtype)
        stock = Breeder.of(self.lanes, n).start(n, m, dtype) if self.breeds else None
        return Families(x, Score(unranked, unranked), np.ones((), dtype), zero, zero, stock)

    def advance(
        self, model: PointModel, state: Families, shared: Shared, key: Array
    ) -> tuple[Families, Report]:
        random = sample(model.space, draws.derive(key, 0), self.lanes)
        unseeded = [(0, 0), (0, self.lanes - shared.seeds.shape[1])]
        seeds = jnp.pad(shared.seeds, unseeded, constant_values=np.nan)
        new = jnp.where((shared.best.steps == 0) & (seeds == seeds), seeds, random)
        is_undefined = state.scores.excess == jnp.inf
        first = state._replace(x=jnp.where(is_undefined[None], new, state.x), stock=None)

        def generation(i: Array, carry: tuple[Families, Array, Score]) -> tuple:
            state, best, best_scores = carry
            children = _children(model.space, state, draws.derive(key, i + 1))
            children = jnp.where(((i == 0) & is_undefined)[None], state.x, children)
            x, fun, residuals = model.evaluate(children)
            scores = model.space.score(fun, residuals)
            survives = stored(~better(state.scores, scores, state.allowance))
            kept = select(survives, (x, scores), (state.x, state.scores))
            best = select(better(scores, best_scores), (x, scores), (best, best_scores))
            return state._replace(x=kept[0], scores=kept[1]), *best

        last, best, scores = repeated(self.generations, generation, (first, first.x, first.scores))
        stock, work = state.stock, self.generations * model.work
        evaluations = self.generations * self.lanes
        if stock is not None:
            breeder = Breeder.of(self.lanes, len(state.x))
            stock, x, score = breeder.generation(model, stock, draws.derive(key, _STOCK))
            work += tuning.BRED_BATCH_WORK * breeder.batches * model.work
            evaluations += breeder.batches * breeder.group * breeder.count
            # It challenges the first family, from which the tree takes a start.
            is_first = np.arange(self.lanes) == 0
            joins = is_first & better(score, last.scores, last.allowance)
            joined = select(joins, (x[:, None], score), (last.x, last.scores))
            last = last._replace(x=joined[0], scores=joined[1])
            best, scores = select(better(score, scores), (x[:, None], score), (best, scores))
        costs = {"evaluations": evaluations, "work": work}
        report = shared.report(best, scores, np.False_, finished=False, **costs)
        return _aged(model.space, first, last)._replace(stock=stock), report


def _children(space: Space, state: Families, key: Array) -> Array:
    x, scores, lanes = state.x, state.scores, state.x.shape[1]
    columns = (space.lower, space.upper, space.discrete, space.categorical)
    lower, upper, discrete, categorical = (column[:, 0] for column in columns)
    kind, zoom, rate = lane_draws(key, 3, x)
    # The lanes are alike, so the first few are a fair sample to be ranked against.
    rivals = jax.tree.map(lambda s: s[: tuning.RIVALS, None], scores)
    ranks = jnp.sum(better(rivals, jax.tree.map(lambda s: s[None], scores), state.allowance), 0)
    # Boxes follow the population's own spread, and now and then the whole domain.
    least = tuning.LEAST_SPREAD * (space.unit + abs(x[:, :1]))
    spread = 2 * (jnp.max(x, 1, keepdims=True) - jnp.min(x, 1, keepdims=True)) + least
    radius = variation.rank_radius(ranks, len(rivals.fun), spread[:, 0], discrete)
    far = large_move(space.upper - space.lower, x) * stored(jnp.exp(-tuning.FAR_DECAY * zoom))[None]
    far = jnp.where(space.discrete, jnp.ceil(far), far)
    radius = jnp.where((zoom < tuning.FAR)[None], far, radius)
    radius, keys = stored((radius, [draws.derive(key, i) for i in range(4)]))
    boxed = variation.box_child(keys[0], x, radius, lower, upper, discrete, categorical, rate**3)
    leader = best_index(scores, state.allowance)
    father = jnp.where(zoom < tuning.LED, leader, jnp.arange(lanes)).astype(np.int32)
    picks = stored([father, *draws.below(keys[1], (tuning.PARENTS - 1, lanes), lanes)])
    weights = variation.subspace_weights(keys[2], (tuning.PARENTS, 1, lanes), x.dtype)
    parents, weights = stored((jnp.stack([x[:, pick] for pick in picks]), weights))
    mixed = variation.recombine(keys[3], parents, weights, space.categorical)
    return space.project(jnp.where((kind < tuning.BOXED)[None], boxed, mixed))


def _aged(space: Space, old: Families, new: Families) -> Families:
    before, after = (
        jax.tree.map(lambda s, p=p: s[best_index(p.scores)], p.scores) for p in (old, new)
    )
    gains = (after.excess < tuning.LEADER_INFEASIBLE_GAIN * before.excess) & ~before.feasible
    gains |= after.fun < before.fun - tuning.LEADER_GAIN * space.size_of(after.fun)
    typical = jnp.exp(jnp.mean(jnp.log(jnp.clip(new.scores.excess, 1, tuning.LARGEST_ALLOWANCE))))
    allowance = jnp.maximum(jnp.where(new.age == 0, typical, new.allowance * 0.5**0.5), 1)
    idle = jnp.where(gains | (allowance > 1), 0, new.idle + 1)
    size = jnp.sum(space.lower < space.upper)
    is_spent = idle > tuning.IDLE_STEPS + tuning.IDLE_PER_COLUMN * size
    is_spent |= new.age > tuning.LIFE + tuning.LIFE_PER_COLUMN * size
    aged = new._replace(allowance=allowance, age=new.age + 1, idle=idle)
    return select(
        is_spent, Population(len(new.scores.fun), 0).start(len(new.x), 0, idle.dtype), aged
    )
