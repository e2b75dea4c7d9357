import collections
import dataclasses
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import jaxminlp as jm
from jaxminlp._driver.archive import decode, encode
from tests.driver.toys import WELLS, Script, found

Pair = collections.namedtuple("Pair", "kind beam")
NASTY = 'a\x1b[2J\n"$x^$'
FIELDS = """x fun feasible success violation inequalities equalities multipliers shared status bound
    gap bound_history stop solutions evaluations compile_seconds search_seconds history message
    failures"""


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Analysis:
    load: jax.Array


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def nested():
    beam = jm.Discrete({"area": [1.0, 2.5], "mass": [3.0, 4.0]})
    problem = jm.Problem(
        lambda v, shared: shared.load,
        {"pair": Pair(jm.Categorical(3), beam), NASTY: [jm.Real(0, 1, shape=(2, 2))]},
        inequalities=lambda v, _: {NASTY: 7 - v["pair"].beam["area"], "ok": -v["pair"].kind - 1},
        shared=lambda v: Analysis(jnp.sum(v[NASTY][0])),
    )
    return jm.solve(problem, Script())


@pytest.mark.quick
def test_the_report_names_variables_and_constraints():
    result = jm.solve(WELLS, Script(found(1233, 2, -1)))
    lines = [line.split() for line in str(result).splitlines()]
    assert ["objective", "0.26"] in lines and ["n", "2"] in lines and ["x", "-1"] in lines
    assert ["cap", "active", "0", "<=", "0"] in lines
    assert "1,234" in str(result)
    assert len(repr(result)) < 100 and "fun=0.26" in repr(result)


def test_the_report_of_a_large_infeasible_model_is_short_and_names_the_worst_rows():
    problem = jm.Problem(
        lambda v: v["a"][0],
        {"a": jm.Real(0, 1, shape=500), "b": [jm.Real(0, 1)] * 500},
        inequalities=lambda v: {"need": 100 - abs(np.arange(500) - 321) - v["a"]},
    )
    lines = str(jm.solve(problem, Script())).splitlines()
    assert len(lines) < 40 and max(map(len, lines[1:])) < 100
    worst = lines[lines.index("Constraints, worst first (199 of 500 violated)") + 1]
    assert worst.split()[:4] == ["need[321]", "violated", "by", "99.5"]


def test_names_stay_plain_text(nested):
    assert "\x1b" not in str(nested) + nested.message + nested.to_json()
    assert r'a\x1b[2J\n"$x^$' in str(nested) and "pair.beam.area" in str(nested)
    assert strict(nested.to_json())["inequalities"][NASTY] == 6


@pytest.mark.quick
def test_json_is_strict_and_has_every_field(nested):
    fields = strict(nested.to_json())
    assert set(fields) == set(FIELDS.split())
    assert fields["x"]["pair"] == {"kind": 1, "beam": {"area": 1, "mass": 3}}
    assert fields["bound"] is None and fields["shared"] == {"load": 2}
    assert set(fields["history"]) == {"seconds", "evaluations", "fun", "violation"}


def test_a_saved_result_comes_back_whole(nested, tmp_path):
    nested.save(tmp_path / "answer")
    for loaded in (jm.load_result(tmp_path / "answer"), pickle.loads(pickle.dumps(nested))):
        assert (loaded.to_json(), str(loaded)) == (nested.to_json(), str(nested))
        assert loaded.x["pair"].kind.dtype.kind == "i" and loaded.status is nested.status


def test_a_damaged_result_is_refused_by_name(tmp_path):
    (tmp_path / "answer").write_bytes(pickle.dumps({"x": 1}))
    with pytest.raises(ValueError, match="answer is truncated, damaged or not a jaxminlp result"):
        jm.load_result(tmp_path / "answer")


def test_a_model_without_derivatives_still_gives_its_json():
    def objective(x):
        like = jax.ShapeDtypeStruct((), np.float32)
        return jax.pure_callback(np.cos, like, x.astype(np.float32))

    result = jm.solve(jm.Problem(objective, jm.Real(0, 1)), Script())
    with pytest.warns(RuntimeWarning, match="multipliers are NaN"):
        assert strict(result.to_json())["multipliers"]["bounds"] is None


LEAVES = st.none() | st.floats() | st.integers() | st.text()
ARRAYS = arrays.arrays(st.sampled_from(["f4", "f8", "i8", "?", "c16"]), (2, 1))
ARRAYS |= arrays.arrays("f8", (501, 2))  # which is stored as bytes
TREES = st.recursive(
    LEAVES | ARRAYS,
    lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(st.integers(), inner),
    max_leaves=6,
)


@given(TREES)
def test_trees_survive_strict_json(tree):
    back = decode(strict(json.dumps(encode(tree))))
    assert jax.tree.structure(back) == jax.tree.structure(tree)
    for ours, theirs in zip(jax.tree.leaves(back), jax.tree.leaves(tree), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
