"""The conditions of `when` on the host: that each is 0 or 1, and which rows they turn off.

They are read into a graph, so nothing is compiled and no black box is called.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Jaxpr

from jaxminlp._expr.domain import Domain
from jaxminlp._expr.evaluation import Function
from jaxminlp._expr.graph import Graph, Unsupported
from jaxminlp._expr.tracer import Reader
from jaxminlp._model.arrays import Array, is_traced
from jaxminlp._model.jaxprs import pure_part
from jaxminlp._model.layout import Layout
from jaxminlp._model.rows import Rows

_TRIALS = 6  # points inside the domain at which conditions are checked, besides two corners
_REACH = 3  # how far they go where a variable has no bound
_ROUNDING = 1e-6


class _Readable(NamedTuple):
    function: Function  # of the variables, and then the leaves of the data that are used
    is_used: list[bool]
    rows: np.ndarray

    def at(self, x: np.ndarray, data: Sequence[Array]) -> np.ndarray:
        parts = map(np.ravel, compress(data, self.is_used))
        return self.function(np.concatenate([x, *parts], dtype=float))


@dataclass(eq=False)
class Conditions:
    """The jaxpr takes the inputs of a `Trace`, and gives a vector for each of the ``spans``."""

    jaxpr: Jaxpr
    constants: list[Any]
    spans: list[slice]
    layout: Layout
    rows: Rows

    def check(self, data: Sequence[Array]) -> None:
        """Raise an error if one is neither 0 nor 1 at some of a few points of the domain."""
        for readable in self._numeric:
            if not is_traced([*compress(data, readable.is_used)]):
                values = np.array([readable.at(x, data) for x in self._points])
                is_wrong = ~(np.minimum(abs(values), abs(values - 1)) <= _ROUNDING)
                for point, k in np.argwhere(is_wrong)[:1]:
                    raise condition_error(self.rows.names[readable.rows[k]], values[point, k])

    def check_each(self, data: Sequence[np.ndarray]) -> None:
        """For data with a leading axis. Scenarios that give the same conditions count once."""
        for readable in self._numeric:
            if used := [a.reshape(len(a), -1) for a in compress(data, readable.is_used)]:
                for i in np.unique(np.hstack(used), axis=0, return_index=True)[1]:
                    self.check([leaf[i] for leaf in data])

    def rows_off(self, x: np.ndarray, data: Sequence[Array]) -> np.ndarray:
        """Those that are known to be off at a natural point."""
        found = [each.rows[~(each.at(x, data) > 0.5)] for each in self._read(booleans=True)]
        return np.concatenate([np.zeros(0, int), *found])

    @functools.cached_property
    def _numeric(self) -> list[_Readable]:
        return self._read(booleans=False)

    @functools.cached_property
    def _points(self) -> np.ndarray:
        layout = self.layout
        anchor = np.clip(0, layout.lower, layout.upper)
        lower = np.where(layout.lower > -np.inf, layout.lower, anchor - _REACH)
        upper = np.where(layout.upper < np.inf, layout.upper, anchor + _REACH)
        inside = np.random.default_rng(0).uniform(lower, upper, (_TRIALS, layout.size))
        points = np.vstack([lower, upper, inside])
        return layout.to_natural(np.where(layout.discrete, points.round(), points).T).T

    def _read(self, booleans: bool) -> list[_Readable]:
        """All at once; or, if some need array code, each of the others."""
        types: list[Any] = [atom.aval for atom in self.jaxpr.outvars]
        wanted = [k for k, aval in enumerate(types) if booleans or aval.dtype != bool]
        together = self._readable(wanted) if wanted else None
        return [together] if together else [*filter(None, (self._readable([k]) for k in wanted))]

    def _readable(self, wanted: list[int]) -> _Readable | None:
        layout, graph, first = self.layout, Graph(), len(self.constants)
        jaxpr, used = pure_part(self.jaxpr, np.isin(range(len(self.spans)), wanted).tolist())
        x = graph.inputs("x", layout.size)
        ends = (layout.to_natural(end).tolist() for end in (layout.lower, layout.upper))
        domain = Domain(graph, dict(zip(x, zip(*ends, strict=True), strict=True)))
        types: list[Any] = [var.aval for var in compress(self.jaxpr.invars, used)]
        leaves = types[sum(used[: first + 1]) :]
        data = [graph.inputs(f"leaf {k}", aval.size) for k, aval in enumerate(leaves)]
        reader = Reader(graph, domain, self.jaxpr.invars[first].aval.dtype)  # type: ignore[attr-defined]
        try:
            nodes = [*map(reader.constants, compress(self.constants, used)), *[x] * used[first]]
            pairs = zip([*nodes, *data], types, strict=True)
            found = reader.read(jaxpr, [np.array(a, int).reshape(t.shape) for a, t in pairs])
        except Unsupported:
            return None
        inputs, outputs = [*x, *(node for leaf in data for node in leaf)], np.concatenate(found)
        rows = np.r_[tuple(self.spans[k] for k in wanted)]
        return _Readable(Function(graph, inputs, outputs.tolist()), used[first + 1 :], rows)


def condition_error(name: str, value: float) -> ValueError:
    return ValueError(
        f"The condition of constraint {name} can be {value:g}, but jm.when needs one that is "
        "always 0 or 1. Use a jm.Binary, 1 - on, a product of binaries, or a comparison such as "
        "n > 0 or a + b >= 1."
    )
