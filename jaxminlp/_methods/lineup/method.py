"""`LineUp`: its options, and a generation from the ranking to the stopping rule."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws, tiling
from jaxminlp._methods.base import Method
from jaxminlp._methods.lineup import repair
from jaxminlp._methods.lineup.contest import Outcome, brood_of, contest, scout
from jaxminlp._methods.lineup.mesh import first_families, mesh_counts
from jaxminlp._methods.population import ALLOWANCE, Best, distinct_best, widths
from jaxminlp._methods.record import Report
from jaxminlp._methods.variation import rank_radius
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import better, order, worst_score
from jaxminlp._options import require_count, require_within


class LineUpState(NamedTuple):
    fathers: Outcome
    settled: Array  # (families,) no child won, and the integer steps were of one value
    shrink: Array  # the paper's delta, as a fraction of the width of the domain
    streak: Array  # generations since the last contraction; -1 until the mesh is evaluated


@dataclass(frozen=True, kw_only=True)
class LineUp(Method):
    """Line-up competition with pattern search (Shahriari et al., 2016). It needs no derivatives.

    Families are ranked, and each searches a box that grows with its rank, by 2n children that
    move one variable each. They never mix, so one run holds many local optima.

    ``scouts=0, repairs=0, patience=None`` with a ``mesh`` and a ``penalty`` is the paper's
    method, but for these readings: families are ranked again in every generation; an integer step
    is rounded outwards, since truncation makes it one-sided; and eq. 10, which divides by a vector
    that may be zero, compares norms, and waits until integer steps are of one value.

    Args:
        families: the size of the population. By default that of ``mesh``, or with no mesh 500 on
            a CPU and 16,384 on an accelerator.
        mesh: mesh points along each variable: one number (2 by default), one for each scalar
            variable, or a dict by name. Families beyond the mesh, or all of them if it has more
            points than there are families, are a space-filling sample.
        expansion: the paper's alpha, at least 1. The boxes grow by it when a leader improves.
        contraction: the paper's beta, below 1. They shrink by it when none does.
        leaders: the paper's f, the number of families at the front that decide this.
        convergence: the paper's epsilon 1. The run ends when the boxes are this small beside the
            best point, and the leaders are within the run's ``tolerance``, its epsilon 2.
        penalty: the P of eq. 11. By default its limit, violation first and then objective, since
            the paper's 1e10 swamps the objective in floating point.
        scouts: more children for each family, drawn anywhere in its box, so that several
            variables can change at once.
        repairs: families, in each generation, with a child that is moved back onto the
            constraints, which the pattern cannot follow. By default it suits size and device.
        patience: contract after this many generations even if the leaders still improve, as in a
            narrow valley they do almost for ever.
    """

    families: int | None = None
    mesh: int | Sequence[int] | Mapping[str, int] | None = field(default=None, hash=False)
    expansion: float = 1.0
    contraction: float = 0.9
    leaders: int = 10
    convergence: float = 1e-6
    penalty: float | None = None
    scouts: int = 2
    repairs: int | None = None
    patience: int | None = 5

    def __post_init__(self) -> None:
        for name, least in {"families": 1, "repairs": 0, "patience": 1}.items():
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)
        require_count("leaders", self.leaders)
        require_count("scouts", self.scouts, least=0)
        require_within("expansion", self.expansion, 1, 1e6, closed=True)
        require_within("contraction", self.contraction, 0, 1)
        require_within("convergence", self.convergence, 0)
        if self.penalty is not None:
            require_within("penalty", self.penalty, 0)
        for name in ("expansion", "contraction", "convergence", "penalty"):
            if getattr(self, name) is not None:  # a NumPy float would widen a float32 search
                object.__setattr__(self, name, float(getattr(self, name)))
        if self.mesh is not None:
            object.__setattr__(self, "mesh", _checked_mesh(self.mesh))

    def _counts(self, flat: Flat) -> list[int]:
        return mesh_counts(flat, 2 if self.mesh is None else self.mesh)

    def _families(self, flat: Flat) -> int:
        if self.families is not None:
            return int(self.families)
        return tiling.by_device(500, 16_384) if self.mesh is None else math.prod(self._counts(flat))

    def _repairs(self, flat: Flat) -> int:
        if flat.row_count == 0 or flat.discrete.all():
            return 0
        affordable = tiling.by_device(2**15, 2**24) // (flat.row_count * repair.stencil_size(flat))
        default = min(max(affordable, 8), tiling.by_device(32, 2048))
        return min(default if self.repairs is None else int(self.repairs), self._families(flat))

    def _brood_size(self, flat: Flat) -> int:
        return 2 * flat.size + self.scouts

    def _check(self, flat: Flat) -> None:
        self._counts(flat)
        families = self._families(flat)
        stencils = self._repairs(flat) * repair.stencil_size(flat) * (flat.size + flat.row_count)
        scouts = min(families, tiling.batch_points(flat)) * self.scouts * flat.size
        if self.families is None and self.mesh is not None:
            request = f"mesh={self.mesh}, with 10^{math.log10(families):.1f} points,"
            remedy = "Use a coarser mesh, or give families= for a space-filling sample."
        else:
            request, remedy = f"families={families}", "Use fewer families, scouts or repairs."
        tiling.require_memory(flat, families, 4 * (stencils + scouts), request, remedy)

    def _default_budget(self, flat: Flat) -> float:
        contractions = max(math.log(self.convergence) / math.log(self.contraction), 10)
        return 2 * contractions * self._generation_cost(flat)

    def _generation_cost(self, flat: Flat) -> float:
        repairs = self._repairs(flat) * repair.ROUNDS * repair.stencil_size(flat)
        return float(self._families(flat) * self._brood_size(flat) + repairs)

    def _start(self, flat: Flat, key: Array, starts: Array) -> LineUpState:
        families = self._families(flat)
        x = first_families(flat, key, self._counts(flat), families)
        x = x.at[:, : len(starts)].set(flat.seeded(x[:, : len(starts)].T, starts).T)
        unknown = jax.tree.map(lambda a: jnp.full(families, a), worst_score(flat.dtype))
        settled = jnp.zeros(families, bool)
        return LineUpState(
            Outcome(x, unknown, unknown), settled, jnp.ones((), flat.dtype), jnp.int32(-1)
        )

    def _advance(self, flat: Flat, state: LineUpState, key: Array) -> tuple[LineUpState, Report]:
        newborn = state.streak < 0
        line_up = order(state.fathers.merit, ALLOWANCE).astype(np.int32)
        ranks = jnp.zeros_like(line_up).at[line_up].set(jnp.arange(len(line_up), dtype=np.int32))
        width = widths(flat, state.fathers.x[:, line_up[0]])
        span = state.shrink * width
        fathers, best = self._compete(flat, draws.derive(key, 0), state, ranks, span)
        if self._repairs(flat):
            fathers, best = jax.lax.cond(
                newborn,
                lambda: (fathers, best),
                lambda: self._mend(flat, draws.derive(key, 1), fathers, best, line_up, width),
            )
        improved = better(fathers.merit, state.fathers.merit, ALLOWANCE)
        leaders = line_up[: self.leaders]
        shrink, streak = self._resized(state, improved[leaders].any())
        coarsest = jnp.max(
            jnp.where(flat.discrete & ~flat.layout.categorical, span, 0), keepdims=True
        )
        fine = rank_radius(ranks, len(ranks), coarsest, np.ones(1, bool))[0] <= 1
        finished = ~newborn & fine.all() & self._converged(flat, fathers, leaders, shrink * width)
        spent = jnp.where(newborn, float(len(ranks)), self._generation_cost(flat))
        state = LineUpState(fathers, fine & ~improved, shrink, streak)
        return state, Report(best.x, best.score, spent, finished)

    def _compete(
        self, flat: Flat, key: Array, state: LineUpState, ranks: Array, span: Array
    ) -> tuple[Outcome, Best]:
        """Steps 3 and 4, a tile of families at a time."""
        families = len(ranks)
        tile = tiling.even_share(families, tiling.batch_points(flat))

        def one_tile(best: Best, first: Array) -> tuple[Best, Outcome]:
            fathers, places = tiling.tile_of((state.fathers, ranks), first, tile)
            radius = rank_radius(places, families, span, flat.discrete)
            brood = brood_of(flat, draws.derive(key, first), fathers.x, radius, self.scouts)
            return contest(flat, brood, fathers, best, self.penalty, state.streak < 0)[::-1]

        return tiling.over_tiles(one_tile, Best.none(flat), families, tile)[::-1]

    def _mend(
        self, flat: Flat, key: Array, fathers: Outcome, best: Best, line_up: Array, width: Array
    ) -> tuple[Outcome, Best]:
        """Give repaired children to the very first families, and to others along the line-up."""
        count, families = self._repairs(flat), len(line_up)
        front = count // 4
        stride = (families - front) // (count - front)
        turn = draws.below(draws.derive(key, 0), (), families - front)
        others = front + (turn + stride * np.arange(count - front, dtype=np.int32)) % (
            families - front
        )
        chosen = line_up[jnp.concatenate([np.arange(front, dtype=np.int32), others])]
        rivals = jax.tree.map(lambda a: a[..., chosen], fathers)
        places = draws.below(draws.derive(key, 1), (count,), families)
        radius = rank_radius(places, families, width, flat.discrete)
        scouts = scout(flat, draws.derive(key, 2), rivals.x, radius)
        x = jnp.where(draws.below(draws.derive(key, 3), (1, count), 2) == 0, scouts, rivals.x)
        won, seen = repair.repair(flat, draws.derive(key, 4), x, width, rivals, self.penalty)
        fathers = jax.tree.map(lambda a, b: a.at[..., chosen].set(b), fathers, won)
        return fathers, best.updated(seen.x, seen.score)

    def _resized(self, state: LineUpState, improved: Array) -> tuple[Array, Array]:
        """Eqs. 8 and 9: the new size of the boxes, and the new streak."""
        streak = state.streak + 1
        if self.patience is not None:
            improved &= streak < self.patience
        grown = jnp.minimum(self.expansion * state.shrink, 1)
        keeps = improved | (state.streak < 0)
        return jnp.where(keeps, grown, self.contraction * state.shrink), streak * keeps

    def _converged(self, flat: Flat, fathers: Outcome, leaders: Array, span: Array) -> Array:
        """Eq. 10. If the leaders stay infeasible, the run ends when the boxes have vanished."""
        scale = jnp.maximum(1, jnp.linalg.norm(fathers.x[:, leaders[0]]))
        size = jnp.linalg.norm(span / scale)
        feasible = fathers.score.feasible[leaders].all()
        return ((size < self.convergence) & feasible) | ~(size > 100 * np.finfo(flat.dtype).eps)

    def _optima(self, flat: Flat, state: LineUpState) -> Array:
        fathers = state.fathers
        return distinct_best(flat, fathers.x, fathers.score, state.settled & fathers.score.feasible)


def _checked_mesh(mesh: Any) -> Any:
    """A private copy of the option, with every count checked."""
    mesh = mesh.tolist() if isinstance(mesh, np.ndarray) else mesh
    if not isinstance(mesh, Mapping | list | tuple):
        require_count("mesh", mesh)
        return mesh
    entries = dict(mesh if isinstance(mesh, Mapping) else enumerate(mesh))
    for name, count in entries.items():
        require_count(f"mesh[{name!r}]", count)
    return entries if isinstance(mesh, Mapping) else tuple(mesh)
