"""How the evaluations are shared out: evolution and local descents by turns, with restarts."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxminlp._methods.derivative_free.descent import descend
from jaxminlp._methods.derivative_free.evolution import evolve, kicked
from jaxminlp._methods.derivative_free.polish import polish
from jaxminlp._methods.derivative_free.space import Points, Space, Stage
from jaxminlp._model.ranking import order

_MARGIN = 1e-6  # a smaller relative gain is no progress
_APART = 0.03  # how far, as a share of the ranges, a start must be from earlier descents
_PROOF = 3  # a finite space is enumerated once that costs at most this multiple of what is spent


class Strategy:
    """`run` never ends, and leaves its findings here as it goes."""

    def __init__(self, space: Space, starts: np.ndarray) -> None:
        self._space, self._starts = space, starts[~np.isnan(starts).all(axis=1)]
        self.optima: list[np.ndarray] = []
        self.stalls = 0  # restarts that found nothing better

    def run(self) -> Stage[None]:
        space, best = self._space, None
        unseen = _unseen_points(space)
        for cycle in itertools.count():
            space.reach_out(10.0 ** (1 + cycle % 4))
            found = yield from self._cycle(cycle)
            if best is None or found.beats(best, _MARGIN):
                best = found
            elif space.point_count > _PROOF * space.spent:  # else the proof is worth its price
                self.stalls += 1
            if space.point_count <= _PROOF * space.spent:
                while points := list(itertools.islice(unseen, 64)):
                    yield from space.evaluate(np.array(points))

    def _cycle(self, cycle: int) -> Stage[Points]:
        """From a new population until its best has not improved for a while."""
        space = self._space
        size = int(np.clip(4 * space.free.size, 16, 40) * 1.3 ** min(cycle, 6))
        x = space.sample(size)
        if cycle == 0:
            given = slice(len(self._starts))
            x[given] = np.where(np.isnan(self._starts), x[given], self._starts)
        population = yield from space.evaluate(x)
        visited: list[np.ndarray] = []
        best, idle, generation = population.best(), 0, 0
        while idle < 12 + 2 * space.free.size:
            before = space.spent
            yield from self._descend(population, visited)
            for _ in range(int(np.clip(round(0.7 * (space.spent - before) / size), 1, 8))):
                yield from evolve(space, population, _allowance(population, generation))
                generation, idle = generation + 1, idle + 1
            if population.best().beats(best, _MARGIN):
                best, idle = population.best(), 0
        return population.best()

    def _descend(self, population: Points, visited: list[np.ndarray]) -> Stage[None]:
        """Descend from the best member that lies on new ground, or else from a kicked best."""
        space, ranks = self._space, order(population.score)
        gaps = abs(population.x[ranks, None] - np.reshape(visited, (-1, space.flat.size)))
        distance = np.min((gaps / space.width).max(axis=2), axis=1, initial=np.inf)
        is_new = distance > np.append(1e-4, np.full(len(ranks) - 1, _APART))
        if distance[0] > 1e-4 or (is_new.any() and space.rng.random() < 0.6):
            member = ranks[is_new.argmax()]
            start = population.at(member)
        else:
            member = ranks[-1]
            start = yield from space.evaluate_one(kicked(space, population.x[ranks[:1]], 0.3)[0])
        end = yield from descend(space, start)
        if space.real.size and not population.best().beats(end):
            end = yield from self._through_noise(end)
        gap = np.min(np.max(abs(population.x - end.x) / space.width, axis=1))
        visited += [start.x, end.x]
        self.optima.append(end.x)
        # Copies of one optimum would leave the population no differences to work with.
        if end.beats(population.at(member)) and (gap > 1e-3 or end.beats(population.best())):
            population.put(member, end)

    def _through_noise(self, point: Points) -> Stage[Points]:
        """Go on over coarser differences, in case noise or ripples stopped the descent."""
        self._space.is_coarse = True
        polished = yield from polish(self._space, point)
        self._space.is_coarse = False
        if not polished.point.beats(point, _MARGIN):
            return polished.point
        return (yield from descend(self._space, polished.point))


def _allowance(population: Points, generation: int) -> float:
    """Takahama and Sakai's (2006) shrinking allowance, which lets members cross an equality."""
    finite = population.excess[population.excess < np.inf]
    typical = np.quantile(np.maximum(finite - 1, 0), 0.3) if finite.size else 0.0
    return 1 + typical * max(0, 1 - generation / 30)


def _unseen_points(space: Space) -> Iterator[np.ndarray]:
    """The rest of a finite space."""
    lower, upper = space.flat.lower, space.flat.upper
    for steps in np.ndindex(*(upper - lower + 1).astype(int)):
        if space.is_new((lower + steps)[None])[0]:
            yield lower + steps
