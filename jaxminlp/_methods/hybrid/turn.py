"""A stage's turn: its steps in one loop on the device."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.plan import Stage
from jaxminlp._methods.hybrid.population import Population
from jaxminlp._methods.hybrid.stage import Shared
from jaxminlp._methods.steps import Record, Report, take_steps
from jaxminlp._model.arrays import Array, namespace
from jaxminlp._model.ranking import better
from jaxminlp._presolve.space import Space, padded


class Order(NamedTuple):
    """Where a turn starts, and the counts of its record at which it ends."""

    shared: Shared
    key: Array
    work: Array
    steps: Array = np.inf
    evaluations: Array = np.inf


@dataclass(frozen=True)
class Turn:
    """Implements `Kernel`. Its outputs are what is shared, and the last step's wanted optima."""

    stage: Stage
    pauses: bool  # at each improvement or wanted optimum, for the host to check it

    def __call__(self, model: Any, state: Any, order: Order) -> tuple[Any, tuple[Shared, Array]]:
        shared = order.shared

        def goes_on(carry: tuple[Any, Array], best: Record) -> Array:
            allowed = (best.work < order.work) & (best.steps < order.steps)
            allowed &= best.evaluations < order.evaluations
            has_news = better(best.score, shared.best.score) | jnp.any(carry[1][0] == carry[1][0])
            return allowed & ~has_news if self.pauses else allowed

        def advance(carry: tuple[Any, Array], best: Record) -> tuple[tuple[Any, Array], Report]:
            key = draws.derive(order.key, best.steps)
            state, report = self.stage.advance(model, carry[0], shared._replace(best=best), key)
            return (state, report.optima if self.pauses else carry[1]), report

        none = np.full((len(shared.seeds), self.stage.lanes), np.nan, shared.seeds.dtype)
        first = (state, none if self.pauses else none[:1, :1])
        (state, optima), best = take_steps(advance, goes_on, first, shared.best)
        seeds = shared.seeds
        if isinstance(self.stage, Population):
            seeds = jnp.where(best.steps > shared.best.steps, state.x[:, : seeds.shape[1]], seeds)
        return state, (Shared(best, seeds, shared.cutoff), optima)


def proof_cutoff(space: Space, best: Record) -> Array:
    """The least bound that leaves nothing worth finding."""
    xp = namespace(*best.score)
    value = xp.where(best.score.feasible, best.score.fun, 0)
    return xp.where(best.score.feasible, value - tuning.PROOF_GAP * space.size_of(value), np.inf)


def is_proved(space: Space, best: Record) -> Array:
    return best.finished & (best.bound >= proof_cutoff(space, best))


def seeds_of(points: Array, columns: int, lanes: int) -> Array:
    """(k, n) points as the first lanes of `Shared.seeds`."""
    return padded(padded(points[:lanes], lanes, np.nan).T, columns)
