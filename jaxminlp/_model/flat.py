"""The private form that methods work on: one vector, one objective to minimise, flat rows."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array, namespace
from jaxminlp._model.layout import Layout
from jaxminlp._model.ranking import Score, score_of
from jaxminlp._model.tracing import Trace

NO_BOUND = 1e15  # users write such numbers for none, and sampling between them would find nothing
LOOSE_TOLERANCE = 1e-4  # beyond it, points far from those that meet the rows count as feasible


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flat:
    """A problem in index coordinates (see `Layout`). Methods take one point; ``vmap`` them."""

    trace: Trace = dataclasses.field(metadata={"static": True})
    data: tuple[Array, ...]
    lower: Array  # (n,), may be infinite
    upper: Array  # (n,), below lower only if traced bounds crossed
    row_lower: Array  # (m,)
    row_upper: Array  # (m,)
    tolerance: Array  # (m,)

    @property
    def layout(self) -> Layout:
        return self.trace.layout

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def row_count(self) -> int:
        return self.trace.rows.size

    @property
    def dtype(self) -> np.dtype:
        return self.trace.dtype

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.row_lower, self.row_upper

    @property
    def natural_bounds(self) -> tuple[Array, Array]:
        return self.layout.to_natural(self.lower), self.layout.to_natural(self.upper)

    @property
    def discrete(self) -> np.ndarray:
        """(n,) static mask of the columns that must be whole numbers."""
        return self.layout.discrete

    @functools.cached_property
    def _xp(self) -> Any:
        return namespace(*self.data, self.lower, self.upper, *self.limits, self.tolerance)

    def _namespace(self, values: Array) -> Any:
        return namespace(values) if self._xp is np else self._xp

    @property
    def is_empty(self) -> Array:
        """Whether tightened bounds leave some variable without a value."""
        is_crossed = ~self._xp.all(self.lower <= self.upper)
        if permutations := self.layout.permutations:
            return is_crossed | permutations.misfits(self.lower, self.upper).any()
        return is_crossed

    def with_tolerance(self, tolerance: Array) -> "Flat":
        return dataclasses.replace(self, tolerance=tolerance)

    def holding_idle(self, x: Array) -> "Flat":
        """With the columns fixed that a switch has turned off, so that an optimum is isolated."""
        if not self.layout.switches.count:
            return self
        xp, is_idle = self._namespace(x), self.layout.switches.is_idle(x)
        lower, upper = (xp.where(is_idle, x, bound) for bound in (self.lower, self.upper))
        return dataclasses.replace(self, lower=lower, upper=upper)

    def values(self, x: Array) -> tuple[Array, Array]:
        """The objective to minimise and the (m,) rows, either of which may be NaN."""
        return self.natural_values(self.layout.to_natural(x))

    def natural_values(self, x: Array) -> tuple[Array, Array]:
        """`values` in natural coordinates, the ones to take derivatives in."""
        return self.trace.values(x, self.data)

    def row_units(self) -> tuple[Array, Array]:
        """What a margin below the lower and above the upper limit is divided by."""
        xp = self._xp
        lower, upper = (
            xp.where(self.trace.rows.relative & xp.isfinite(limit), xp.maximum(1, abs(limit)), 1)
            for limit in self.limits
        )
        return lower, upper

    def margins(self, rows: Array) -> Array:
        """(m,) violations as users see them: zero where a row holds, infinite where it is NaN."""
        xp = self._namespace(rows)
        below, above = self.row_lower - rows, rows - self.row_upper
        if self.trace.rows.has_relative:
            lower_unit, upper_unit = self.row_units()
            below, above = below / lower_unit, above / upper_unit
        margin = xp.where(rows < self.row_lower, below, xp.where(rows > self.row_upper, above, 0))
        undefined = xp.isnan(rows) | ~(self.row_lower <= self.row_upper)
        return xp.where(undefined, np.inf, margin)

    def violation(self, rows: Array) -> Array:
        return self.margins(rows).max(initial=0)

    def judge(self, fun: Array, rows: Array) -> Score:
        """The score of values already computed."""
        return score_of(fun, (self.margins(rows) / self.tolerance).max(initial=0))

    def score(self, x: Array) -> Score:
        return self.judge(*self.values(x))

    def project(self, x: Array) -> Array:
        """The nearest point of the domain: inside the bounds, and whole where it must be.

        A permutation takes the order of the numbers that stand in its place.
        """
        xp = self._namespace(x)
        whole = xp.where(self.discrete, xp.rint(x) + 0.0, x)
        inside = xp.minimum(xp.maximum(whole, self.lower), self.upper)
        return self.layout.permutations.repaired(inside, x, self.lower, self.upper)

    def centre(self) -> Array:
        """A point of the domain to stand in where nothing better is known."""
        lower, upper = self.finite_box(1.0)
        return self.project(lower / 2 + upper / 2)

    def finite_box(self, reach: Array) -> tuple[Array, Array]:
        """The bounds, with each infinite one replaced by a point ``reach`` scales away."""
        xp = self._namespace(reach)
        anchor = xp.minimum(xp.maximum(0, self.lower), self.upper)
        span = reach * xp.maximum(1, abs(anchor))
        span = xp.where(self.discrete, xp.ceil(span), span)
        return (
            xp.where(self.lower > -NO_BOUND, self.lower, xp.maximum(self.lower, anchor - span)),
            xp.where(self.upper < NO_BOUND, self.upper, xp.minimum(self.upper, anchor + span)),
        )

    def seeded(self, points: Array, starts: Array) -> Array:
        """(count, n) points whose first rows take what the (k, n) starts give, NaN aside."""
        k = min(len(points), len(starts))
        return points.at[:k].set(jnp.where(jnp.isnan(starts[:k]), points[:k], starts[:k]))

    def decode(self, x: Array, *, int_categories: bool = True) -> Any:
        """The user's pytree for a point."""
        return self.layout.unflatten(self.layout.to_natural(x), int_categories=int_categories)
