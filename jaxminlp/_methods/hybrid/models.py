"""The arrays and tapes that each stage works on, for one set of params and bounds."""

import numpy as np

from jaxminlp._graph.analysis import Analysis
from jaxminlp._graph.space import Space, padded
from jaxminlp._methods.hybrid.genome import Genome, genome_of
from jaxminlp._methods.hybrid.points import SearchModel
from jaxminlp._methods.hybrid.stage import Known
from jaxminlp._methods.hybrid.tree.neighbourhoods import closeness
from jaxminlp._methods.hybrid.tree.state import TreeModel
from jaxminlp._model.arrays import Array, namespace
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score


def genome(analysis: Analysis) -> Genome:
    return analysis.remembered(genome_of)


def is_finite_in_kind(analysis: Analysis) -> bool:
    """Whether trying every value of the genes, if they are all discrete, tries everything."""
    return analysis.completion is None or analysis.completion.is_exact or not analysis.follows.any()


def search_model(analysis: Analysis, flat: Flat, space: Space) -> SearchModel:
    cost = np.asarray(analysis.evaluation_cost(), flat.dtype)
    return SearchModel(space, analysis.evaluator(flat), genome(analysis), cost)


def tree_model(analysis: Analysis, flat: Flat, space: Space, in_tree: float) -> TreeModel:
    return TreeModel(
        space=space,
        relaxation=analysis.relaxation(flat),
        propagator=analysis.propagator(flat),
        closeness=analysis.remembered(closeness),
        costs=np.array([analysis.iteration_cost(), analysis.round_cost()], flat.dtype),
        declared=tuple(padded(end, analysis.n)[:, None] for end in (flat.lower, flat.upper)),
        in_tree=np.asarray(in_tree, flat.dtype),
    )


def seeds_of(points: Array, columns: int, lanes: int) -> Array:
    """(k, n) points as the first lanes of `Known.seeds`."""
    return padded(padded(points[:lanes], lanes, np.nan).T, columns)


def known_at(best: Array, score: Score, seeds: Array, cutoff: float = -np.inf) -> Known:
    score = Score(*(namespace(part).asarray(part, seeds.dtype) for part in score))
    return Known(padded(best, len(seeds)), score, seeds, np.asarray(cutoff, seeds.dtype))
