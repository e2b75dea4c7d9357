import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxminlp._model.ranking import Score, best_index, better, order, score_of, worst_score

INF, NAN = np.inf, np.nan
candidates = st.lists(
    st.tuples(
        st.sampled_from([-INF, -2.0, 0.0, 1.0, 5.0, INF, NAN]),
        st.sampled_from([0.0, 0.5, 1.0, 1.5, 20.0, INF, NAN]),
    ),
    min_size=6,
    max_size=6,
)
allowances = st.sampled_from([1.0, 2.0, 100.0])


def sort_key(fun, excess, allowance):
    """The rule in plain words: within the allowance, then the others, then the undefined."""
    if np.isnan(fun) or np.isnan(excess) or INF in (fun, excess):
        return (2, 0, 0)
    return (0, 0, fun) if excess <= allowance else (1, excess, fun)


def rank(fun, excess, allowance):
    scores = score_of(fun, excess)
    left, right = Score(*(a[:, None] for a in scores)), Score(*(a[None, :] for a in scores))
    return better(left, right, allowance), best_index(scores, allowance), order(scores, allowance)


@pytest.mark.quick
@pytest.mark.parametrize("ranker", [rank, jax.jit(rank)], ids=["host", "traced"])
@given(candidates, allowances)
def test_every_way_to_rank_follows_the_one_rule(ranker, pairs, allowance):
    keys = [sort_key(*pair, allowance) for pair in pairs]
    outranks, best, ordered = ranker(*np.array(pairs).T, allowance)
    assert outranks.tolist() == [[a < b for b in keys] for a in keys]
    assert ordered.tolist() == sorted(range(len(keys)), key=keys.__getitem__)
    assert best == keys.index(min(keys))


@pytest.mark.parametrize(
    ("fun", "excess", "feasible"),
    [(0, 1, True), (-INF, 0, True), (0, 1.001, False), (NAN, 0, False), (INF, 0, False)],
)
def test_feasible_means_defined_and_within_the_tolerance(fun, excess, feasible):
    assert score_of(np.float64(fun), np.float64(excess)).feasible == feasible


def test_any_defined_point_outranks_the_worst_score():
    assert better(score_of(np.float64(1e300), np.float64(1e300)), worst_score(np.float64))


def test_the_best_is_found_along_either_axis():
    scores = score_of(np.array([[3.0, NAN], [1.0, 2.0]]), np.array([[0.0, 0.0], [5.0, 0.0]]))
    assert best_index(scores, axis=0).tolist() == [0, 1]
    assert best_index(scores, axis=1).tolist() == [0, 1]
