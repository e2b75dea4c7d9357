"""Boxes around a point. Each rule ranks the discrete columns, and the last are fixed."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxminlp._heuristics import tuning
from jaxminlp._heuristics.master import loose_terms
from jaxminlp._heuristics.model import Box, HostModel
from jaxminlp._relaxation.rounding import Array

_BISECTIONS, _MOST_SEEDS, _KICKS = 5, 4, 3
_NEAR = 0.8  # of the size that is wanted
_SIZE_AT_ZERO = 1e3  # of a column whose value tells nothing of its size


def _ranked(model: HostModel, columns: Array, seeds: Array, rng: np.random.Generator) -> Array:
    """In [0, 1): how far each of some columns is from the seeds. A long row is a weak link."""
    links, (rows, size) = model.incidence.tocoo(), model.incidence.shape
    lengths = np.log2(1.0 + np.diff(model.incidence.indptr)) * rng.uniform(1, tuning.NOISE, rows)
    weights = lengths[links.row] * rng.uniform(1, tuning.NOISE, links.nnz)
    graph = sparse.csr_array((weights, (size + links.row, links.col)), (size + rows,) * 2)
    distances = dijkstra(graph, directed=False, indices=seeds, min_only=True)[columns]
    model.charge(5)
    return np.argsort(np.lexsort([rng.random(len(distances)), distances])) / len(distances)


def remoteness(model: HostModel, seeds: Array, rng: np.random.Generator) -> Array:
    return _ranked(model, model.discrete, seeds, rng)


def nearby(model: HostModel, box: Box, x: Array, rng: np.random.Generator) -> Box:
    """Fix the real variables too that lie far from the free discrete ones."""
    seeds, reals = box.free(model.discrete), box.free(model.reals)
    if not (len(seeds) and len(reals)):
        return box
    remote = reals[
        _ranked(model, reals, seeds, rng) * len(reals) >= tuning.NEARBY_REALS * len(seeds)
    ]
    return box.fixed(remote, x[remote])


def _some(rng: np.random.Generator, columns: Array, most: float) -> Array:
    count = int(np.exp(rng.uniform(0, np.log(max(most, 1) + 1))))
    return rng.permutation(columns)[:count]


def _set_columns(model: HostModel, x: Array) -> Array:
    """The discrete columns off their lower bound, which are few and decide most; or else all."""
    free = model.box.free(model.discrete)
    is_set = x[free] > model.box.lower[free]
    return free[is_set] if is_set.any() else free


def related(model: HostModel, x: Array, rng: np.random.Generator) -> Array:
    """Free what lies near a few variables."""
    variables = model.box.free(np.arange(model.n))
    seeds = _some(rng, variables if rng.random() < 0.5 else _set_columns(model, x), _MOST_SEEDS)
    return remoteness(model, seeds, rng)


def violated(model: HostModel, x: Array, rng: np.random.Generator) -> Array:
    """Free what lies near the rows that a point misses."""
    is_missed = np.append(False, model.nlp.at(x).excess > 1)
    seeds = np.unique(model.derivatives.columns[is_missed[model.derivatives.rows]])
    return remoteness(model, seeds, rng) if len(seeds) else related(model, x, rng)


def reassigned(model: HostModel, x: Array, size: float, rng: np.random.Generator) -> Array:
    """Free some columns that are set, and whatever the others leave open."""
    ones = _set_columns(model, x)
    if rng.random() < 0.5:
        ones = ones[np.argsort(related(model, x, rng)[np.searchsorted(model.discrete, ones)])]
    else:
        ones = rng.permutation(ones)
    share = (size / len(model.discrete)) ** rng.uniform(0.5, 1)
    seeds = ones[: max(2, round(min(share, 0.7) * len(ones)))]
    is_kept = np.isin(model.discrete, ones[len(seeds) :])
    return remoteness(model, seeds, rng) + is_kept


def differing(model: HostModel, x: Array, other: Array, rng: np.random.Generator) -> Array:
    """Free where two points differ: RINS (Danna et al., 2005), or crossover (Rothberg, 2007)."""
    gaps = np.minimum(abs(x - other)[model.discrete], 1)
    if not len(seeds := model.discrete[gaps > tuning.FRACTIONAL]):
        return related(model, x, rng)
    return remoteness(model, _some(rng, seeds, _MOST_SEEDS), rng) / 2 - gaps**0.25


def around(model: HostModel, box: Box, x: Array, ranks: Array, size: float) -> Box:
    """Fix as few columns at ``x`` as leave about ``size`` free, after propagation."""
    order, best = box.free(model.discrete[np.argsort(-ranks, kind="stable")]), box
    too_few, enough = 0, max(len(order) - int(size), 0)
    for k in range(_BISECTIONS):
        count = (too_few + enough) // 2 if k else enough
        found = model.tightened(box.fixed(order[:count], x[order[:count]]))
        left = len(found.free(order)) if found else 0  # an infeasible point may leave nothing
        too_few, enough = (too_few, count) if left <= size else (count, enough)
        if found and (left <= size or len(best.free(order)) > size):
            best = found
        if (found and _NEAR * size <= left <= size) or enough - too_few <= 1:
            break
    return best


def kicked(model: HostModel, x: Array, ranks: Array, rng: np.random.Generator) -> Box:
    """The box in which a column that ranks first must leave its value, if one can."""
    for j in model.box.free(model.discrete[np.argsort(ranks)])[:_KICKS].tolist():
        if found := model.without(model.box, j, x[j], goes_up=rng.random() < 0.5):
            return found
    return model.box


def loose_operands(model: HostModel, box: Box) -> Array:
    """(2, k) the operands of the loose terms; a function of one column has it twice."""
    pairs = [g.operands[[0, -1]][:, loose_terms(model, g, box)] for g in model.relaxation.terms]
    return np.hstack([np.zeros((2, 0), int), *pairs])


def _cover(pairs: Array, rng: np.random.Generator) -> Array:
    """Columns whose fixing leaves no loose term, as in Undercover (Berthold and Gleixner, 2014).

    Mostly those in many terms; but at times the others, so that those can move in their turn.
    Ties go by position, which tends to keep an array of variables together.
    """
    degrees = np.bincount(pairs.ravel(), minlength=1)
    places = rng.choice([-0.1, 0.1]) * np.linspace(0, 1, len(degrees))
    worth = degrees ** rng.choice([1.0, 1.0, -1.0]) * (rng.uniform(1, 1.01, len(degrees)) + places)
    worth[pairs[0, pairs[0] == pairs[1]]] = np.inf
    return np.unique(np.where(worth[pairs[0]] >= worth[pairs[1]], *pairs))


def confined(model: HostModel, box: Box, x: Array, rng: np.random.Generator) -> Box:
    """Keep a cover of the loose terms near ``x``. Half the time it is fixed."""
    radius = np.exp(rng.uniform(*np.log(tuning.RADII))) * (rng.random() >= 0.5)
    columns, (lower, upper) = _cover(loose_operands(model, box), rng), map(np.copy, box)
    at = model.lift(x[:, None])[:, 0].clip(*box)[columns]
    size = np.where(at == 0, _SIZE_AT_ZERO, 1 + 4 * abs(at))
    reach = radius * np.minimum((upper - lower)[columns], size)
    lower[columns] = np.maximum(lower[columns], at - reach)
    upper[columns] = np.minimum(upper[columns], at + reach)
    return Box(lower, upper)
