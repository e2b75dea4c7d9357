"""The population stage's breeding stock, bred a batch of lanes at a time."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.breeding import stock as stocks
from jaxminlp._methods.breeding.stock import Domain, Stock, Winners
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.stage import PointModel, large_move, sample
from jaxminlp._methods.population import ALLOWANCE
from jaxminlp._methods.steps import repeated
from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._model.ranking import Score, best_index, better, worst_score


@dataclass(frozen=True)
class Breeder:
    """A batch holds ``group`` rounds of ``count`` tournaments, which is at most all the lanes."""

    count: int
    group: int
    blocks: int  # of tournaments
    passes: int  # batches for each block

    @staticmethod
    def of(lanes: int, n: int) -> "Breeder":
        children = max(tuning.GENERATIONS * lanes, tuning.FEWEST_CHILDREN)
        parents = stocks.parent_count(children, n)
        group, blocks = max(lanes // parents, 1), max(round(parents / lanes), 1)
        count = lanes // group
        return Breeder(count, group, blocks, -(-children // (blocks * lanes)))

    @property
    def batches(self) -> int:
        return self.blocks * self.passes

    def start(self, n: int, m: int, dtype: np.dtype) -> Stock:
        blank = stocks.first_stock(np.zeros((n, self.blocks * self.count), dtype), m)
        return blank._replace(has_ended=np.True_)

    def generation(self, model: PointModel, stock: Stock, key: Array) -> tuple[Stock, Array, Score]:
        """The next stock, and its best child with that child's score."""
        space, genome, dtype = model.space, model.genome, stock.ring.dtype
        n, m, lanes = len(stock.ring), len(stock.weights), self.group * self.count

        def founded(_: Array, stock: Stock) -> Stock:
            return stocks.first_stock(sample(space, draws.derive(key, 0), stock.parents), m)

        stock = repeated(stock.has_ended.astype(np.int32), founded, stock)
        is_searched = genome.is_gene | (genome.position >= 0)
        width = jnp.where(is_searched, large_move(space.upper - space.lower, stock.mean), 0)
        domain = Domain(space.lower, space.upper, width, space.discrete, space.categorical)

        def one_block(block: Array, carry: tuple[Winners, tuple[Array, Score]]) -> tuple:
            def one_pass(index: Array, carry: tuple[Winners, tuple[Array, Score]]) -> tuple:
                rounds = index * self.group + np.arange(self.group, dtype=np.int32)
                where = rounds.astype(np.uint32), (block * self.count).astype(np.uint32), self.count
                z, is_blend = stocks.children(stock, domain, draws.derive(key, 1), *where)
                z = stored(z)
                x, fun, residuals = model.evaluate(space.project(z))
                scores = space.score(fun, residuals)
                beyond = jnp.maximum(space.violations(residuals) - ALLOWANCE * space.tolerance, 0)
                misses = jnp.where(residuals < 0, -beyond, beyond)
                rivals = stocks.entrants(stock, z, is_blend, scores, misses)
                best = select(better(scores, carry[1][1]), (x, scores), carry[1])
                return stocks.challenged(carry[0], rivals), best

            none = stocks.no_winners(n, m, lanes, dtype)
            winners, best = repeated(self.passes, one_pass, (none, carry[1]))
            winners = stocks.finalists(winners, self.count)
            return jax.tree.map(self._appended, carry[0], winners), best

        none = stocks.no_winners(n, m, stock.parents, dtype)
        first = none, (np.zeros((n, lanes), dtype), worst_score(dtype, (lanes,)))
        winners, (x, scores) = repeated(self.blocks, one_block, first)
        lane = best_index(scores)
        score = jax.tree.map(lambda part: part[lane], scores)
        return stocks.next_stock(stock, domain, winners, score), x[:, lane], score

    def _appended(self, queue: Array, block: Array) -> Array:
        return jnp.concatenate([queue[..., self.count :], block], -1) if self.blocks > 1 else block
