"""How the evaluations are shared out: evolution and local descents by turns, with restarts."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxminlp._methods.black_box import tuning
from jaxminlp._methods.black_box.descent import descend
from jaxminlp._methods.black_box.evolution import evolve, perturbed
from jaxminlp._methods.black_box.polish import polish
from jaxminlp._methods.black_box.space import Points, Space, Stage
from jaxminlp._model.ranking import order


class Strategy:
    """`run` never ends, and leaves its findings here as it goes."""

    def __init__(self, space: Space, starts: np.ndarray) -> None:
        self._space, self._starts = space, starts
        self.optima: list[np.ndarray] = []
        self.stalls = 0  # restarts that found nothing better

    def run(self) -> Stage[None]:
        space, best = self._space, None
        unseen, start = _unseen_points(space), self._starts[0]
        is_unit = (abs(start) > 1) | ((abs(start) < tuning.TINY_START) & (start != 0))
        unit = np.where(is_unit & np.isinf(space.flat.upper - space.flat.lower), abs(start), 1)
        for cycle in itertools.count():
            # The size of a start may show a variable's unit, or only its origin: try both.
            reach = tuning.FIRST_REACH ** (1 + cycle % tuning.REACH_CYCLE)
            space.reach_out(reach * (1 if cycle % 2 else unit), start)
            found = yield from self._cycle(cycle)
            is_affordable = space.point_count <= tuning.PROOF_PRICE * space.spent
            if best is None or found.beats(best, tuning.LEAST_GAIN):
                best = found
            elif not is_affordable:
                self.stalls += 1
            while is_affordable and (points := list(itertools.islice(unseen, 64))):
                yield from space.evaluate(np.array(points))

    def _cycle(self, cycle: int) -> Stage[Points]:
        """From a new population until its best has not improved for a while."""
        space = self._space
        size = np.clip(tuning.MEMBERS_PER_VARIABLE * space.free.size, *tuning.POPULATION_RANGE)
        size = int(size * tuning.POPULATION_GROWTH ** min(cycle, tuning.MOST_GROWTHS))
        x = space.sample(size)
        if cycle == 0:
            given = slice(len(self._starts))
            x[given] = np.where(np.isnan(self._starts), x[given], self._starts)
        population = yield from space.evaluate(x)
        visited: list[np.ndarray] = []
        best, idle, generation = population.best(), 0, 0
        while idle < tuning.PATIENCE + tuning.PATIENCE_PER_VARIABLE * space.free.size:
            before = space.spent
            yield from self._descend(population, visited)
            share = round(tuning.EVOLUTION_SHARE * (space.spent - before) / size)
            for _ in range(np.clip(share, 1, tuning.MOST_GENERATIONS)):
                yield from evolve(space, population, _allowance(population, generation))
                generation, idle = generation + 1, idle + 1
            if population.best().beats(best, tuning.LEAST_GAIN):
                best, idle = population.best(), 0
        return population.best()

    def _descend(self, population: Points, visited: list[np.ndarray]) -> Stage[None]:
        """Descend from the best member that lies on new ground, or else from a perturbed best."""
        space, ranks = self._space, order(population.score)
        gaps = abs(population.x[ranks, None] - np.reshape(visited, (-1, space.flat.size)))
        distance = np.min((gaps / space.width).max(axis=2), axis=1, initial=np.inf)
        is_new = distance > np.where(ranks == ranks[0], tuning.SAME_START, tuning.NEW_GROUND)
        if is_new[0] or (is_new.any() and space.rng.random() < tuning.MEMBER_CHANCE):
            member = ranks[is_new.argmax()]
            start = population.at(member)
        else:
            member = ranks[-1]
            (x,) = perturbed(space, population.x[ranks[:1]], tuning.FAR_PERTURBATION)
            start = yield from space.evaluate_one(x)
        end = yield from descend(space, start)
        if space.real.size and not population.best().beats(end):
            end = yield from self._through_noise(end)
        gap = np.min(np.max(abs(population.x - end.x) / space.width, axis=1))
        visited += [start.x, end.x]
        self.optima.append(end.x)
        # Copies of one optimum would leave the population no differences to work with.
        is_wanted = gap > tuning.SAME_OPTIMUM or end.beats(population.best())
        if is_wanted and end.beats(population.at(member)):
            population.put(member, end)

    def _through_noise(self, point: Points) -> Stage[Points]:
        """Go on over coarser differences, in case noise or ripples stopped the descent."""
        self._space.is_coarse = True
        polished = yield from polish(self._space, point)
        self._space.is_coarse = False
        if not polished.point.beats(point, tuning.LEAST_GAIN):
            return polished.point
        return (yield from descend(self._space, polished.point))


def _allowance(population: Points, generation: int) -> float:
    """Takahama and Sakai's (2006) shrinking allowance, which lets members cross an equality."""
    finite = population.excess[population.excess < np.inf]
    if finite.size == 0:
        return 1.0
    typical = np.quantile(np.maximum(finite - 1, 0), tuning.ALLOWANCE_QUANTILE)
    return 1 + typical * max(0, 1 - generation / tuning.ALLOWANCE_GENERATIONS)


def _unseen_points(space: Space) -> Iterator[np.ndarray]:
    """The rest of a finite space."""
    lower, upper = space.flat.lower, space.flat.upper
    first, spans = space.flat.centre(), space.permutations.spans
    entries = [span.start + np.flatnonzero(lower[span] < upper[span]) for span in spans]
    for steps in np.ndindex(*np.where(space.permutations.mask, 1, upper - lower + 1).astype(int)):
        for orders in itertools.product(*(itertools.permutations(first[own]) for own in entries)):
            x = lower + steps
            for own, values in zip(entries, orders, strict=True):
                x[own] = values
            if space.is_new(x[None])[0]:
                yield x
