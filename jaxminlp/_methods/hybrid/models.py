"""The arrays and tapes that each stage works on, for one set of params and bounds."""

import jax
import numpy as np

from jaxminlp._methods.hybrid.enumeration import Enumeration, point_count
from jaxminlp._methods.hybrid.genome import Genome, genome_of
from jaxminlp._methods.hybrid.points import SearchModel
from jaxminlp._methods.hybrid.stage import Known, Stage
from jaxminlp._methods.hybrid.tree.neighbourhoods import closeness
from jaxminlp._methods.hybrid.tree.state import TreeModel
from jaxminlp._model.arrays import Array, namespace
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score
from jaxminlp._presolve.model import Analysis, analyse
from jaxminlp._presolve.space import Space, padded


def genome(analysis: Analysis) -> Genome:
    return analysis.remembered(genome_of)


def enumeration_size(analysis: Analysis, space: Space) -> float:
    """How many values of the genes there are; infinite if trying them would not try everything."""
    completion = analysis.completion
    is_whole = completion is None or completion.is_exact or not completion.follows.any()
    return point_count(space, genome(analysis)) if is_whole else np.inf


def is_loose(flat: Flat) -> bool:
    """Whether the tolerance admits points far from those that meet the rows exactly."""
    return bool(np.any(flat.tolerance > 1e-4))


def is_presolve_exact(analysis: Analysis, flat: Flat) -> bool:
    """Whether computed variables and one-hot groups leave out no point that matters."""
    if analysis.structure is None:
        return True
    return not is_loose(flat) and not (analysis.structure.has_steps and analysis.follows.any())


def is_better_enumerated_whole(flat: Flat) -> bool:
    """Whether presolve would cost a proof that a small, finite space gives without it."""
    values = np.where(flat.discrete, flat.upper - flat.lower + 1, np.inf)
    is_small = np.log(np.where(flat.lower < flat.upper, values, 1)).sum() < np.log(1e6)
    return bool(is_small) and not is_presolve_exact(analyse(flat, by_class=True), flat)


def search_model(analysis: Analysis, flat: Flat, space: Space, stage: Stage) -> SearchModel:
    evaluator = analysis.evaluator(flat, for_proof=isinstance(stage, Enumeration))
    cost = np.asarray(analysis.evaluation_cost(), flat.dtype)
    return SearchModel(space, evaluator, genome(analysis), cost)


def tree_width(analysis: Analysis) -> float:
    """The share of the default lanes that the tree takes.

    A narrow batch does less in a second but gets deeper, which pays where iterations are dear,
    and in a tiny model, whose tree seldom has a node for every lane.
    """
    if jax.default_backend() != "cpu":
        return 1.0
    cost = analysis.iteration_cost()
    return 0.25 if cost > 4000 else 0.5 if cost > 1200 or max(analysis.n, analysis.m) <= 32 else 1.0


def tree_model(
    analysis: Analysis, flat: Flat, space: Space, in_tree: float, width: float = 1.0
) -> TreeModel:
    costs = np.array([analysis.iteration_cost(), analysis.round_cost()]) * (0.2 + 0.8 * width)
    return TreeModel(
        space=space,
        relaxation=analysis.relaxation(flat),
        propagator=analysis.propagator(flat),
        closeness=analysis.remembered(closeness),
        costs=costs.astype(flat.dtype),
        declared=tuple(padded(end, analysis.n)[:, None] for end in (flat.lower, flat.upper)),
        in_tree=np.asarray(in_tree, flat.dtype),
    )


def seeds_of(points: Array, columns: int, lanes: int) -> Array:
    """(k, n) points as the first lanes of `Known.seeds`."""
    return padded(padded(points[:lanes], lanes, np.nan).T, columns)


def known_at(best: Array, score: Score, seeds: Array, cutoff: float = -np.inf) -> Known:
    score = Score(*(namespace(part).asarray(part, seeds.dtype) for part in score))
    return Known(padded(best, len(seeds)), score, seeds, np.asarray(cutoff, seeds.dtype))
