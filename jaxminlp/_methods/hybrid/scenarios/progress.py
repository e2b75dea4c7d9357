"""How far each lane has come with its scenario, and when it may stop."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.hybrid import policy, tuning
from jaxminlp._methods.hybrid.scenarios.job import Limits
from jaxminlp._methods.hybrid.tree.solves import Ended
from jaxminlp._methods.hybrid.tree.state import TreeModel
from jaxminlp._methods.hybrid.turn import proof_cutoff
from jaxminlp._methods.steps import Record
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.ranking import Score, worst_score
from jaxminlp._nlp.interior import Outcome, Solves
from jaxminlp._presolve.space import Space

WARM_START, MAIN = 0, 1  # the first two episodes


class Progress(NamedTuple):
    """Every field is (lanes,)."""

    episode: Array
    events: Array  # each has random numbers of its own
    evaluations: Array
    effort: Array  # those, and the rounds and launches, which may evaluate nothing
    gained_at: Array  # the effort at the last gain
    last_gain: Score
    claimed: Array  # the least objective of a point that the tapes found feasible
    solves: Array
    doubts: Array  # solves whose end says nothing certain about the rest of their node
    dropped_bound: Array  # the least of the present episode
    bound: Array  # the best of the trees that have been searched through
    is_searched: Array  # there is such a tree
    finished: Array

    @staticmethod
    def first(lanes: int, dtype: np.dtype) -> "Progress":
        count, zero, no = (np.zeros(lanes, kind) for kind in (np.int32, dtype, bool))
        worst = worst_score(dtype, (lanes,))
        none = worst.fun
        return Progress(
            count, count, zero, zero, zero, worst, none, zero, zero, none, -none, no, no
        )

    def is_refused(self, space: Space, best: Score) -> Array:
        is_claimed = self.claimed < jnp.inf
        return is_claimed & policy.is_gain(
            space, Score(self.claimed, jnp.zeros_like(self.claimed)), best
        )

    def noting(self, space: Space, best: Score) -> "Progress":
        gains = policy.is_gain(space, best, self.last_gain)
        return self._replace(
            gained_at=jnp.where(gains, self.effort, self.gained_at),
            last_gain=select(gains, best, self.last_gain),
        )

    def after_solves(self, ended: Ended, solves: Solves, is_convex: Array) -> "Progress":
        """A solve speaks for its whole node only if its Lagrangian is convex there."""
        iterations = jnp.where(ended.has_ended, solves.iterations, 0).astype(self.effort.dtype)
        is_doubtful = ~is_convex | (solves.outcome == Outcome.FAILED)
        return self._replace(
            events=self.events + ended.has_ended,
            evaluations=self.evaluations + iterations,
            effort=self.effort + iterations + ended.has_ended,
            claimed=jnp.minimum(
                self.claimed, jnp.where(ended.scores.feasible, ended.scores.fun, jnp.inf)
            ),
            solves=self.solves + ended.has_ended,
            doubts=self.doubts + (ended.has_ended & is_doubtful),
            dropped_bound=jnp.minimum(self.dropped_bound, ended.dropped_bound),
        )

    def is_spent(self, limits: Limits) -> Array:
        most_effort = tuning.LANE_EFFORT_PER_EVALUATION * limits.evaluations
        return (self.evaluations >= limits.evaluations) | (self.effort >= most_effort)

    def may_go_on_in_tree(self, limits: Limits) -> Array:
        return self.evaluations < tuning.LANE_TREE_SHARE * limits.evaluations

    def after_tree(self, is_whole: Array) -> "Progress":
        bound = jnp.where(is_whole, jnp.maximum(self.bound, self.dropped_bound), self.bound)
        return self._replace(bound=bound, is_searched=self.is_searched | is_whole)

    def has_stalled(self, model: TreeModel, best: Record, limits: Limits) -> Array:
        """Whether to stop after an episode. The less the tree is in doubt, the sooner."""
        space = model.space
        is_proved = model.convex & (self.bound >= proof_cutoff(space, best))
        doubt = jnp.minimum(tuning.DOUBT * self.doubts / jnp.maximum(self.solves, 1), 1)
        is_settled = self.is_searched & best.score.feasible & ~self.is_refused(space, best.score)
        doubt = jnp.where(is_settled & ~model.convex, doubt, 1)
        columns = jnp.sum(space.lower < space.upper, 0)
        patience = tuning.LANE_PATIENCE + tuning.LANE_PATIENCE_PER_COLUMN * columns
        wait = doubt * (patience + tuning.LANE_WAIT_PER_EFFORT * self.gained_at)
        has_tested = (self.solves >= tuning.LEAST_SOLVES) | (self.effort > patience)
        has_waited = has_tested & (self.effort - self.gained_at >= wait) & (self.episode >= MAIN)
        return is_proved | (has_waited & limits.may_stall)
