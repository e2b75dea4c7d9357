"""`HostModel`: the lifted model and the sparse derivatives of one problem, side by side."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxminlp._heuristics import tuning
from jaxminlp._heuristics.highs import MilpSolver
from jaxminlp._heuristics.linear_part import implied_integers, linear_part, switches_of
from jaxminlp._heuristics.probing import probe
from jaxminlp._kernels.compile import Clock
from jaxminlp._nlp.sparse.derivatives import Derivatives
from jaxminlp._nlp.sparse.model import SparseModel
from jaxminlp._nlp.sparse.reduced import Effort, Nlp
from jaxminlp._relaxation import cuts
from jaxminlp._relaxation.analysis import Analysis
from jaxminlp._relaxation.columns import Row, Sum, operands_of
from jaxminlp._relaxation.linear import LinearRows
from jaxminlp._relaxation.model import Relaxation
from jaxminlp._relaxation.rounding import Array, Interval


class Box(NamedTuple):
    """Bounds on the lifted columns."""

    lower: Array
    upper: Array

    def fixed(self, columns: Array, values: Array) -> "Box":
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[columns] = upper[columns] = np.clip(values, lower[columns], upper[columns])
        return Box(lower, upper)

    def free(self, columns: Array) -> Array:
        return columns[self.lower[columns] < self.upper[columns]]


class HostModel:
    """Points ``x`` are in natural coordinates; ``z`` has the lifted columns after those."""

    def __init__(self, analysis: Analysis, least_size: float, clock: Clock) -> None:
        lifted, sides, flat = analysis.lifted, analysis.structure.sides, analysis.flat
        self.lifted, self.n, self._least_size = lifted, flat.size, least_size
        self.effort, self.milps, self.is_convex = Effort(), MilpSolver(), analysis.curvature[1]
        oracle, self.discrete = SparseModel.of(flat, clock), np.flatnonzero(flat.discrete)
        tolerances, self._declared = sides.tolerances(flat), flat.layout.switches.first
        self.nlp = Nlp(oracle, sides.equality, tolerances, *flat.natural_bounds, clock.blocking)
        lower, upper, is_integer = (
            lifted.lower.copy(),
            lifted.upper.copy(),
            lifted.domains.is_integer,
        )
        whole = Relaxation(lifted, lifted.rows, lifted.terms(lower, upper))
        if whole.tighten(lower, upper, np.inf, tuning.ROOT_ROUNDS)[0][0]:
            lower, upper = lifted.lower.copy(), lifted.upper.copy()
        self.entries = len(whole.pattern.columns) + lifted.size
        implied = probe(whole, lower, upper, int(tuning.PROBED_ENTRIES / self.entries))
        self.box = Box(lower[:, 0], upper[:, 0])
        self.reals = self.box.free(np.flatnonzero(~flat.discrete))
        rows = cuts.strengthened(lifted.rows, lower, upper, is_integer)
        self.relaxation = Relaxation(lifted, rows, lifted.terms(lower, upper))
        self.is_whole, part = implied_integers(rows, is_integer), linear_part(analysis)
        implied = implied[np.flatnonzero(abs(implied.matrix) @ ~part.is_used == 0)]
        self.part = part._replace(
            rows=cuts.strengthened(part.rows, lower, upper, is_integer) + implied
        )

    @functools.cached_property
    def switches(self) -> Array:
        lower, upper = self.box
        is_binary = self.lifted.domains.is_integer & (lower == 0) & (upper == 1)
        definitions, known = self.lifted.columns.definitions, range(self._declared, self.n)
        return switches_of(self.part.rows, definitions, lower, is_binary, known)

    @functools.cached_property
    def derivatives(self) -> Derivatives:
        return Derivatives(self.nlp.model, np.arange(self.n))

    @functools.cached_property
    def _sums(self) -> tuple[Array, LinearRows, int]:
        """Their columns and definitions; and the depth of all definitions."""
        definitions = self.lifted.columns.definitions
        sums = {j: Row(*d, 0.0) for j, d in enumerate(definitions) if isinstance(d, Sum)}
        depths: list[int] = []
        for definition in definitions:
            depths.append(1 + max((depths[k] for k in operands_of(definition)), default=-1))
        return (
            np.array(list(sums), int),
            LinearRows.of(list(sums.values()), len(depths)),
            max(depths),
        )

    def lift(self, x: Array) -> Array:
        """(size, k) from (n, k) points. A column without a formula is left near zero."""
        (columns, sums, depth), (lower, upper) = self._sums, (end[:, None] for end in self.box)
        z = np.vstack([x, np.zeros((self.lifted.size - self.n, x.shape[1]))]).clip(lower, upper)
        for _ in range(depth):
            z[columns] = sums.matrix @ z + sums.lower
            for group in self.relaxation.terms:
                if group.defines_values:
                    z[group.values] = group.exact(z)
        self.charge(1 + depth / 4)
        return np.nan_to_num(z, posinf=tuning.FAR, neginf=-tuning.FAR).clip(lower, upper)

    def tightened(self, box: Box, cutoff: float = np.inf) -> Box | None:
        """By propagation; None if that leaves no point below the cutoff."""
        lower, upper = (end[:, None].copy() for end in box)
        inner = cutoff - self.lifted.offset
        is_empty, rounds = self.relaxation.tighten(lower, upper, inner, tuning.ROUNDS)
        self.charge(len(rounds))
        return None if is_empty[0] else Box(lower[:, 0], upper[:, 0])

    def without(self, box: Box, column: int, value: float, goes_up: bool) -> Box | None:
        """A side of the box in which a discrete column has left a value, if possible that way."""
        lower, upper = box.lower.copy(), box.upper.copy()
        value = np.clip(value, lower[column], upper[column])
        step = 1e-6 * max(1, abs(value))
        if value < upper[column] and (goes_up or value == lower[column]):
            lower[column] = min(value + step, upper[column])
        else:
            upper[column] = max(value - step, lower[column])
        return self.tightened(Box(lower, upper))

    @functools.cached_property
    def middle(self) -> Array:
        """A point well inside the box. No two columns are equal, which could give 0 / 0."""
        lower, upper = (end[: self.n] for end in self.box)
        shares, anchor = 0.4 + 0.2 * (0.618034 * np.arange(self.n) % 1), np.clip(0, lower, upper)
        near = (anchor + 2 * shares * np.where(upper > anchor, 1, -1)).clip(lower, upper)
        return np.where(upper - lower < tuning.WIDE, lower + shares * (upper - lower), near)

    def shaken(self, x: Array, rng: np.random.Generator) -> Array:
        """A start some way off, which may lie in another basin."""
        size = np.minimum((self.box.upper - self.box.lower)[: self.n], 1 + 2 * abs(x))
        return x + size * rng.normal(size=self.n) * rng.uniform(0, tuning.SHAKE) ** 2

    def inward(self, box: Box) -> Box:
        """With whole bounds on the implied integers too."""
        ends = np.ceil(box.lower - 1e-6), np.floor(box.upper + 1e-6)
        return Box(*np.where(self.is_whole, ends, box))

    def size_of(self, fun: float) -> float:
        return max(abs(fun), self._least_size) if np.isfinite(fun) else 1.0

    def cutoff_below(self, fun: float) -> float:
        """What a point must beat to count as better."""
        return self.lifted.grid.lowered(fun - tuning.LEAST_GAIN * self.size_of(fun))

    def charge(self, passes: float) -> None:
        self.effort.work += passes * (tuning.PASS_WORK + tuning.ENTRY_WORK * self.entries)

    def neighbours(self, x: Array) -> Interval:
        """The values that the discrete columns may take next below and above those of ``x``."""
        z = np.zeros((self.lifted.size, 1))
        z[: self.n, 0] = x[: self.n]
        domains, (lower, upper) = self.lifted.domains, (end[self.discrete] for end in self.box)
        below, above = (
            way(z)[self.discrete, 0].clip(lower, upper) for way in (domains.floor, domains.ceil)
        )
        return below, above

    def rounded(self, x: Array) -> Array:
        """The variables, with each discrete one at its nearest value."""
        (below, above), x = self.neighbours(x), x[: self.n].copy()
        values = x[self.discrete]
        x[self.discrete] = np.where(values - below <= above - values, below, above)
        return x

    def objective_bends(self, x: Array) -> Array:
        """The diagonal of its Hessian, halved."""
        oracle, derivatives = self.nlp.model, self.derivatives
        v, (rows, columns) = oracle.with_derivatives(oracle.evaluate(x)), derivatives.pairs
        weights = 1.0 * (np.arange(len(oracle.roots)) == 0)
        entries = derivatives.hessian(v, derivatives.gradients(v), weights)
        self.effort.work += 2 * oracle.work + derivatives.work
        return np.bincount(rows, entries * (rows == columns), self.n)

    @functools.cached_property
    def incidence(self) -> sparse.csr_array:
        """Which columns each row or term ties together, the objective aside."""
        parts, size = [self.relaxation.rows.matrix != 0], self.lifted.size
        for group in self.relaxation.terms:
            columns = np.vstack([group.values, group.operands]).T
            starts = np.arange(0, columns.size + 1, columns.shape[1])
            shape = len(columns), size
            parts.append(sparse.csr_array((np.ones(columns.size), columns.ravel(), starts), shape))
        return sparse.vstack(parts, format="csr", dtype=float)
