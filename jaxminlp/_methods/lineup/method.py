"""`LineUp`: its options, and a generation from the ranking to the stopping rule."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws, tiling
from jaxminlp._methods.breeding.method import BreedingMethod, switch
from jaxminlp._methods.fields import Checked, count, number, option
from jaxminlp._methods.lineup import repair, tuning
from jaxminlp._methods.lineup.contest import Fathers, children_of, chosen, contest, scout
from jaxminlp._methods.lineup.mesh import checked_mesh, first_families, mesh_counts
from jaxminlp._methods.population import (
    ALLOWANCE,
    Best,
    Values,
    distinct_best,
    magnitude,
    reshaped,
    widths,
)
from jaxminlp._methods.steps import Report
from jaxminlp._methods.variation import rank_radius
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import better, order


class LineUpState(NamedTuple):
    fathers: Fathers
    settled: Array  # (families,) no child was better, and the integer steps were of one value
    shrink: Array  # the paper's delta, as a fraction of the width of the domain
    streak: Array  # generations since the last contraction; -1 until the mesh is evaluated


class _Line(NamedTuple):
    order: Array  # the families, best first
    ranks: Array  # the place of each
    width: Array  # (n,) of the domain


@dataclass(frozen=True, kw_only=True, repr=False)
class LineUp(Checked, BreedingMethod):
    """Line-up competition with pattern search (Shahriari et al., 2016). It needs no derivatives.

    Families are ranked, and each searches a box that grows with its rank, by 2n children that
    move one variable each. They never mix, so one run holds many local optima.

    ``scouts=0, repairs=0, patience=None`` with a ``mesh`` and a ``penalty`` is the paper's
    method, but for these readings: families are ranked again in every generation; an integer step
    is rounded outwards, since truncation makes it one-sided; a child wins a tie with its father;
    and eq. 10 has a floor under the best point, which it divides by, and waits until integer steps
    are of one value.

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
        breeding: first recombine across all families, with 8 children for each, until that gains
            no more. Only the few that keep a generation so large go on to the line-up. On a rugged
            problem, this is what makes more families give a better answer.
    """

    families: int | None = count(None)
    mesh: int | Sequence[int] | Mapping[str, int] | None = option(None, checked_mesh, hash=False)
    expansion: float = number(1.0, 1, 1e6, closed=True)
    contraction: float = number(0.9, below=1)
    leaders: int = count(10)
    convergence: float = number(1e-6)
    penalty: float | None = number(None)
    scouts: int = count(2, least=0)
    repairs: int | None = count(None, least=0)
    patience: int | None = count(5)
    breeding: bool = switch()

    def _families(self, flat: Flat) -> int:
        meshed = math.prod(mesh_counts(flat, self.mesh))
        families = self.families or (meshed if self.mesh else tiling.by_device(*tuning.FAMILIES))
        if not self.breeding:
            return families
        lined_up = -(-tuning.BRED_CHILDREN * families // (2 * flat.size + self.scouts))
        return min(max(lined_up, tuning.FEWEST_BRED), families)

    def _repairs(self, flat: Flat) -> int:
        if flat.row_count == 0 or flat.discrete.all():
            return 0
        entries = flat.row_count * repair.stencil_size(flat)
        affordable = max(tiling.by_device(*tuning.REPAIR_ENTRIES) // entries, tuning.FEWEST_REPAIRS)
        default = min(affordable, tiling.by_device(*tuning.REPAIRS))
        return min(default if self.repairs is None else self.repairs, self._families(flat))

    def _check(self, flat: Flat) -> None:
        if self.families is None or self._repairs(flat):
            tiling.require_small(flat, "LineUp, unless it is given families and repairs=0,")
        families = self._families(flat)
        stencils = self._repairs(flat) * repair.stencil_size(flat) * (flat.size + flat.row_count)
        scouts = min(families, tiling.batch_points(flat)) * self.scouts * flat.size
        if self.families is None and self.mesh is not None:
            request = f"mesh={self.mesh}, with 10^{math.log10(families):.1f} points,"
            remedy = "Use a coarser mesh, or give families= for a space-filling sample."
        else:
            asked = self.families or families
            request, remedy = f"families={asked}", "Use fewer families, scouts or repairs."
        scratch = 4 * (stencils + scouts)
        tiling.require_memory(flat, families * (flat.size + 4), scratch, request, remedy)

    def _own_budget(self, flat: Flat) -> float:
        contractions = math.log(self.convergence) / math.log(self.contraction)
        generations = max(tuning.GENERATIONS * contractions, tuning.FEWEST_GENERATIONS)
        return generations * self._generation_cost(flat)

    def _generation_cost(self, flat: Flat) -> float:
        repairs = self._repairs(flat) * tuning.REPAIR_ROUNDS * repair.stencil_size(flat)
        return float(self._candidate_count(flat) + repairs)

    def _own_start(self, flat: Flat, key: Array, starts: Array) -> LineUpState:
        families = self._families(flat)
        x = first_families(flat, key, mesh_counts(flat, self.mesh), families)
        x = x.at[:, : len(starts)].set(flat.seeded(x[:, : len(starts)].T, starts).T)
        unknown = jax.tree.map(lambda a: jnp.full(families, a), Best.none(flat).score)
        fathers, settled = Fathers(x, unknown, unknown), jnp.zeros(families, bool)
        return LineUpState(fathers, settled, jnp.ones((), flat.dtype), jnp.int32(-1))

    def _own_advance(
        self, flat: Flat, state: LineUpState, key: Array
    ) -> tuple[LineUpState, Report]:
        new, line = state.streak < 0, _lined_up(flat, state)
        best, fathers = self._compete(flat, draws.derive(key, 0), state, line)
        if self._repairs(flat):
            best, fathers = jax.lax.cond(
                new,
                lambda: (best, fathers),
                lambda: self._repair(flat, draws.derive(key, 1), fathers, best, line),
            )
        spent = jnp.where(new, float(len(line.ranks)), self._generation_cost(flat))
        state, finished = self._following(flat, state, line, fathers)
        return state, Report(best.x, best.score, spent, finished)

    def _candidate_count(self, flat: Flat) -> int:
        return self._families(flat) * (2 * flat.size + self.scouts)

    def _own_candidates(self, flat: Flat, state: LineUpState, key: Array) -> Array:
        if self.repairs:
            raise ValueError(
                f"repairs is {self.repairs}, but ask makes none, since each takes several rounds "
                "of evaluations. Leave the option out."
            )
        line, x = _lined_up(flat, state), state.fathers.x
        radius = rank_radius(line.ranks, x.shape[1], state.shrink * line.width, flat.discrete)
        children = children_of(flat, draws.derive(draws.derive(key, 0), 0), x, radius, self.scouts)
        numbers = np.arange(2 * flat.size + self.scouts, dtype=np.int32)[:, None]
        # Fathers that have yet to be evaluated stand in for their first children.
        is_father = (state.streak < 0) & (numbers == 0)
        return children.at(jnp.where(is_father, -1, numbers)).reshape(flat.size, -1)

    def _own_selected(
        self, flat: Flat, state: LineUpState, key: Array, points: Array, values: Values
    ) -> LineUpState:
        shape = 2 * flat.size + self.scouts, self._families(flat)
        points, values = reshaped((points, values), shape)
        fathers = chosen(flat, points, values, state.fathers, self.penalty)
        return self._following(flat, state, _lined_up(flat, state), fathers)[0]

    def _following(
        self, flat: Flat, state: LineUpState, line: _Line, fathers: Fathers
    ) -> tuple[LineUpState, Array]:
        """Steps 5 and 6: the state with new fathers, and whether the run has finished."""
        improved = better(fathers.merit, state.fathers.merit, ALLOWANCE)
        leaders, span = line.order[: self.leaders], state.shrink * line.width
        shrink, streak = self._resized(state, improved[leaders].any())
        widest = jnp.max(jnp.where(flat.discrete & ~flat.layout.categorical, span, 0))
        fine = rank_radius(line.ranks, len(line.ranks), widest[None], np.ones(1, bool))[0] <= 1
        finished = fine.all() & self._converged(flat, fathers, leaders, shrink * line.width)
        return LineUpState(fathers, fine & ~improved, shrink, streak), finished & (
            state.streak >= 0
        )

    def _compete(
        self, flat: Flat, key: Array, state: LineUpState, line: _Line
    ) -> tuple[Best, Fathers]:
        """Steps 3 and 4, a tile of families at a time."""
        families, span = len(line.ranks), state.shrink * line.width
        tile = tiling.even_share(families, tiling.batch_points(flat))

        def one_tile(best: Best, first: Array) -> tuple[Best, Fathers]:
            fathers, places = tiling.tile_of((state.fathers, line.ranks), first, tile)
            radius = rank_radius(places, families, span, flat.discrete)
            children = children_of(flat, draws.derive(key, first), fathers.x, radius, self.scouts)
            return contest(flat, children, fathers, best, self.penalty, state.streak < 0)

        return tiling.over_tiles(one_tile, Best.none(flat), families, tile)

    def _repair(
        self, flat: Flat, key: Array, fathers: Fathers, best: Best, line: _Line
    ) -> tuple[Best, Fathers]:
        """Give repaired children to the very first families, and to others along the line-up."""
        repairs, families, width = self._repairs(flat), len(line.order), line.width
        front = int(tuning.LEADING_REPAIRS * repairs)
        rest = families - front
        spaced = rest // (repairs - front) * np.arange(repairs - front, dtype=np.int32)
        others = front + (draws.below(draws.derive(key, 0), (), rest) + spaced) % rest
        picked = line.order[jnp.concatenate([np.arange(front, dtype=np.int32), others])]
        rivals = jax.tree.map(lambda a: a[..., picked], fathers)
        places = draws.below(draws.derive(key, 1), (repairs,), families)
        radius = rank_radius(places, families, width, flat.discrete)
        scouts = scout(flat, draws.derive(key, 2), rivals.x, radius)
        x = jnp.where(draws.below(draws.derive(key, 3), (1, repairs), 2) == 0, scouts, rivals.x)
        seen, won = repair.repair(flat, draws.derive(key, 4), x, width, rivals, self.penalty)
        fathers = jax.tree.map(lambda a, b: a.at[..., picked].set(b), fathers, won)
        return best.offered(seen, ALLOWANCE), fathers

    def _resized(self, state: LineUpState, improved: Array) -> tuple[Array, Array]:
        """Eqs. 8 and 9: the new size of the boxes, and the new streak."""
        streak = state.streak + 1
        if self.patience is not None:
            improved &= streak < self.patience
        grown = jnp.minimum(self.expansion * state.shrink, 1)
        keeps = improved | (state.streak < 0)
        return jnp.where(keeps, grown, self.contraction * state.shrink), streak * keeps

    def _converged(self, flat: Flat, fathers: Fathers, leaders: Array, span: Array) -> Array:
        """Eq. 10. If the leaders stay infeasible, the run ends when the boxes have vanished."""
        size = jnp.linalg.norm(span / magnitude(fathers.x[:, leaders[0]], flat.lower, flat.upper))
        vanished = ~(size > tuning.VANISHED * np.finfo(flat.dtype).eps)
        return vanished | ((size < self.convergence) & fathers.score.feasible[leaders].all())

    def _own_optima(self, flat: Flat, state: LineUpState) -> Array:
        x, _, score = state.fathers
        return distinct_best(flat, Best(x.T, score), state.settled & score.feasible).x


def _lined_up(flat: Flat, state: LineUpState) -> _Line:
    line_up = order(state.fathers.merit, ALLOWANCE).astype(np.int32)
    ranks = jnp.zeros_like(line_up).at[line_up].set(jnp.arange(len(line_up), dtype=np.int32))
    return _Line(line_up, ranks, widths(flat, state.fathers.x[:, line_up[0]]))
