"""The global stage: a generation of differential evolution, and perturbations of the best point."""

import numpy as np

from jaxminlp._methods.black_box import tuning
from jaxminlp._methods.black_box.space import Points, Space, Stage
from jaxminlp._methods.permutations.moves import crossed, mutated
from jaxminlp._model.ranking import better, order


def evolve(space: Space, population: Points, allowance: float) -> Stage[None]:
    """Improve a population in place. Violations below the ``allowance`` count as none."""
    ranks = order(population.score, allowance)
    trials = yield from space.evaluate(_fresh(space, _trials(space, population.x, ranks)))
    won = ~better(population.score, trials.score, allowance)
    population.put(won, trials.at(won))
    leader = order(population.score)[0]
    for _ in range(2):
        copies = np.tile(population.x[leader], (int(tuning.PERTURBED_SHARE * len(ranks) / 2), 1))
        best = (yield from space.evaluate(_fresh(space, perturbed(space, copies)))).best()
        if best.beats(population.at(leader)):
            population.put(leader, best)


def _trials(space: Space, x: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Current-to-pbest with binomial crossover (Zhang and Sanderson, 2009), at random rates."""
    rng, count = space.rng, len(x)
    elite = x[ranks[rng.integers(max(2, count // tuning.ELITE_PART), size=count)]]
    first = rng.permutation(count)
    one, other = x[first], x[(first + rng.integers(1, count, count)) % count]
    mutants = x + rng.uniform(*tuning.WEIGHT_RANGE, (count, 1)) * (elite - x + one - other)
    # Categories have no differences, so they are inherited.
    inherited = np.where(rng.random(x.shape) < 0.5, elite, one)
    mutants[:, space.categorical] = inherited[:, space.categorical]
    crossing = rng.random(x.shape) < rng.choice(tuning.CROSSOVER_RATES, (count, 1))
    crossing[np.arange(count), rng.choice(space.free, count)] = True
    inside = np.clip(mutants, space.flat.lower, space.flat.upper)
    halfway = (inside != mutants) & (rng.random(x.shape) < tuning.HALFWAY_CHANCE)
    mutants = np.where(halfway, (inside + x) / 2, inside)
    rounded = np.where(space.flat.discrete, np.floor(mutants + rng.random(x.shape)), mutants)
    trials = np.where(crossing, rounded, x)
    if space.permutations:
        children = crossed(space.permutations, x, elite, rng.random((2, count)))
        trials = np.where(space.permutations.mask, children, trials)
    return space.flat.project(trials)


def perturbed(space: Space, x: np.ndarray, share: float = 0.0) -> np.ndarray:
    """The (k, n) points with one variable or a few moved, by anything from a little to a lot."""
    rng, count = space.rng, len(x)
    moves = rng.random(x.shape) < max(share, tuning.EXTRA_MOVES / space.free.size)
    moves[np.arange(count), rng.choice(space.free, count)] = True
    steps = rng.normal(size=x.shape) * space.width * tuning.LONGEST_MOVE
    steps *= tuning.SHORTEST_SHARE ** rng.random(x.shape)
    steps = np.where(space.flat.discrete, np.sign(steps) * np.ceil(abs(steps)), steps)
    blocked = np.where(steps > 0, x >= space.flat.upper, x <= space.flat.lower)
    moved = x + np.where(blocked, -steps, steps)
    moved[:, space.categorical] = space.sample(count)[:, space.categorical]
    x = np.where(moves & ~space.permutations.mask, moved, x)
    left = moves[:, space.entries].sum(axis=1)  # a move for each entry that was picked
    for turn in range(left.max(initial=0)):
        x[left > turn] = mutated(space.permutations, x, rng.random((3, count)))[left > turn]
    return space.flat.project(x)


def _fresh(space: Space, x: np.ndarray) -> np.ndarray:
    """Perturb the points that were tried before, which a converged population keeps proposing."""
    for _ in range(3):
        if (old := ~space.is_new(x)).any():
            x[old] = perturbed(space, x[old])
    return x
