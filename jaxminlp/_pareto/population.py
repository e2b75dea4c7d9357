"""The search without derivatives: batches of points, and families that breed them."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._kernels.compile import Clock, Portable
from jaxminlp._methods import draws, population, variation
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, better
from jaxminlp._pareto import tuning
from jaxminlp._pareto.archive import Archive, Finish, Points
from jaxminlp._pareto.subproblems import shortfalls

_PARENTS = 3


class Evaluator:
    """The user's own functions, at the points of the domain that are nearest to a batch."""

    def __init__(self, flat: Flat, clock: Clock) -> None:
        self.flat, self.count, self.on_device = flat, 0.0, jax.device_put(flat)
        like = np.zeros((tuning.BATCH, flat.size))
        self._call = clock.executable(
            flat.trace.executables, "front", _values, self.on_device, like
        )
        self.is_real = ~flat.discrete & (flat.lower < flat.upper)

    def __call__(self, x: np.ndarray, finish: Finish = Finish.NONE, allowance: float = 1) -> Points:
        self.count += len(x)
        batches = np.resize(x, (-(-len(x) // tuning.BATCH), tuning.BATCH, self.flat.size))
        parts = zip(*(self._call(self.on_device, batch) for batch in batches), strict=True)
        x, fun, worst, total = (np.concatenate(part)[: len(x)] for part in parts)
        is_defined = np.isfinite(fun).all(1) & np.isfinite(x).all(1)
        violation = np.where(is_defined, np.where(worst <= allowance, 0, 1 + total), np.inf)
        finish = finish if self.is_real.any() else max(finish, Finish.POLISHED)
        return Points(x, fun, violation, np.full(len(x), finish))


def _values(flat: Flat, points: Array) -> tuple[Array, ...]:
    def at(x: Array) -> tuple[Array, ...]:
        x = flat.project(x)
        fun, rows = flat.values(x)
        excess = flat.margins(rows) / flat.tolerance
        return x, fun, excess.max(initial=0), excess.sum()

    return jax.vmap(at)(points)


class Families:
    """Each keeps the best of its children for a reference of its own, as in Zhang and Li (2007).

    They take mates from each other and from the archive, which alone would soon lose its variety.
    """

    def __init__(self, evaluate: Evaluator, rng: np.random.Generator, clock: Clock) -> None:
        self._evaluate, self._rng, self._clock, flat = evaluate, rng, clock, evaluate.flat
        self.members = evaluate(population.in_box(flat, rng.random((tuning.BATCH, flat.size))))
        self._reference = rng.dirichlet(np.ones(self.members.fun.shape[1]), tuning.BATCH)

    def breed(self, archive: Archive) -> Points:
        """The children of one generation."""
        old, rng, flat = self.members, self._rng, self._evaluate.flat
        pool, shape = np.vstack([old.x, archive.points.x]), (_PARENTS, tuning.BATCH)
        picks = rng.integers(tuning.BATCH, size=shape)
        picks[0] = np.arange(tuning.BATCH)
        if len(archive):
            elite = tuning.BATCH + rng.integers(len(archive), size=shape)
            picks = np.where(rng.random(shape) < tuning.FROM_ARCHIVE, elite, picks)
        lower, upper = flat.finite_box(population.REACH)
        masks = flat.discrete, flat.layout.categorical
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        arguments = key, pool[picks].swapaxes(1, 2), upper - lower, flat.lower, flat.upper, *masks
        varied = Portable(jax.jit(_varied).lower, "pareto children")
        x = np.array(self._clock.call(flat.trace.executables, "children", varied, *arguments)).T
        swapped = np.flatnonzero(rng.random(tuning.BATCH) < tuning.SWAPPED)[:, None]
        pairs = rng.integers(flat.size, size=(len(swapped), 2))
        x[swapped[:, 0]] = pool[picks[0, swapped[:, 0]]]
        x[swapped, pairs] = x[swapped, pairs[:, ::-1]]
        new = self._evaluate(x, allowance=population.ALLOWANCE)
        origin, unit = archive.units()
        scores = (
            Score(shortfalls(p.fun, origin + unit * self._reference, unit).max(1), p.violation)
            for p in (old, new)
        )
        is_kept = better(*scores) | np.isinf(new.violation)
        self.members = old.joined(new).at(np.arange(tuning.BATCH) + tuning.BATCH * ~is_kept)
        return new


def _varied(
    key: Array,
    parents: Array,
    span: Array,
    lower: Array,
    upper: Array,
    discrete: Array,
    categorical: Array,
) -> Array:
    """(n, count) children, each crossed gene by gene, or in its parents' subspace, or mutated."""
    (_, size, count), keys = parents.shape, [draws.derive(key, i) for i in range(4)]
    kind, mutates, stride = draws.uniform(keys[0], (3, count), parents.dtype)
    weights = variation.subspace_weights(keys[1], (_PARENTS, count), parents.dtype)
    is_copied = categorical[:, None] | (kind < tuning.CROSSED)[None]
    mixed = variation.recombine(keys[2], parents, weights[:, None], is_copied)
    has_mates = kind < tuning.CROSSED + tuning.MIXED
    x = jnp.where(has_mates[None], mixed, parents[0])
    x = jnp.where(discrete[:, None], jnp.round(x), x)
    radius = span[:, None] * (tuning.SHORTEST_STRIDE ** (stride**2))[None]
    radius = jnp.where(discrete[:, None], jnp.ceil(radius), radius)
    rate = tuning.MUTATED / size
    mutant = variation.box_child(keys[3], x, radius, lower, upper, discrete, categorical, rate)
    return jnp.where((has_mates & (mutates > tuning.MUTATED))[None], x, mutant)
