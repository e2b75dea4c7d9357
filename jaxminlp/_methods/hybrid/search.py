"""The hybrid as `solve` drives it: the host picks each stage, and compiles it on first use."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxminlp._kernels.machine import default_lanes
from jaxminlp._methods.hybrid import models
from jaxminlp._methods.hybrid.enumeration import Enumeration
from jaxminlp._methods.hybrid.incumbent import Incumbent
from jaxminlp._methods.hybrid.population import Population
from jaxminlp._methods.hybrid.shares import Shares
from jaxminlp._methods.hybrid.stage import Known, Stage
from jaxminlp._methods.hybrid.tree.stage import Tree
from jaxminlp._methods.hybrid.tree.state import TreeModel
from jaxminlp._methods.hybrid.turns import News, runner
from jaxminlp._methods.hybrid.walk import Walk
from jaxminlp._methods.search import (
    Allowance,
    Pace,
    Progress,
    Setting,
    from_arrays,
    seed_words,
    to_arrays,
)
from jaxminlp._model.arrays import resident
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, best_index
from jaxminlp._presolve.model import analyse
from jaxminlp._tree.propagation import presolve

ENUMERATION, TREE, WALK, POPULATION = range(4)
_QUICK, _WORTH_WAITING, _WORTH_STARTING = 1e4, 4e6, 3e7  # microseconds to enumerate
_CLEAR_MISS = 1e3  # tolerances
_BLAME = 3e4  # microseconds

# Executables that hold no model, so that every problem of a size class finds them here.
_SHARED: dict[Any, Any] = {}


class HybridSearch:
    """Implements `Search`."""

    def __init__(self, setting: Setting, lanes: int | None, convex: bool) -> None:
        self._setting, self._convex = setting, convex
        self._given_lanes, self._lanes = lanes, lanes or default_lanes()
        self._incumbent = Incumbent(setting)
        self._evaluations = 0.0
        with setting.clock.compiling():
            is_opaque = models.is_better_enumerated_whole(setting.flat)
        self._prepare(is_opaque)

    def _prepare(self, opaque: bool) -> None:
        flat, lanes, self._is_opaque = self._setting.flat, self._lanes, opaque
        with self._setting.clock.compiling():
            self._analysis = analysis = analyse(flat, by_class=True, opaque=opaque)
            propagator, genome = analysis.propagator(flat), models.genome(analysis)
            evaluation_cost = analysis.evaluation_cost() * lanes / 64
        self._executables: dict[Hashable, Callable[..., Any]] = {}
        declared = analysis.space(flat)
        found = self._call("presolve", presolve, declared, propagator)
        lower, upper, is_empty = map(np.asarray, found)
        self._space = space = declared._replace(lower=lower, upper=upper)
        self._is_empty = bool(is_empty) or bool(flat.is_empty)
        count = models.enumeration_size(analysis, space)
        if not models.is_presolve_exact(analysis, flat):
            count = np.inf
        self._enumeration_work = (
            count / lanes * evaluation_cost if count < 2**23 or flat.dtype == np.float64 else np.inf
        )
        self._stages: list[Stage] = [
            Enumeration(lanes),
            Tree(
                lanes, slots=lanes * (16 if analysis.n <= 16 else 64 if analysis.n <= 1024 else 8)
            ),
            Walk(lanes),
            Population(lanes),
        ]
        self._models: list[Any] = [None] * 4
        self._states: list[Any] = [None] * 4
        self._steps, self._paces = np.zeros(4), [Pace() for _ in range(4)]
        self._seeds = models.seeds_of(self._setting.starts, analysis.n, lanes)
        is_free = (space.lower < space.upper)[:, 0]
        lower, upper = genome.bounds(space)
        real_share = np.sum((lower < upper) & ~space.discrete) / max(np.sum(lower < upper), 1)
        patience = 2e5 + 1.5e4 * is_free.sum() + 3e3 * evaluation_cost
        self._shares = Shares(self._priors(real_share), patience)

    def _priors(self, real_share: float) -> np.ndarray:
        """How much of the work each stage gets before anything is known but the structure."""
        analysis = self._analysis
        if self._enumeration_work <= _QUICK:
            return np.array([1.0, 0, 0, 0])
        enumeration = (self._enumeration_work <= _WORTH_STARTING) * 0.5
        if self._convex:
            return np.array([0, 1, 0.05, 0.05])
        if real_share == 0:
            return np.array([enumeration, 0.95, 1, 0.08])
        if len(analysis.sides.row) == 0 or analysis.structure is None:
            return np.array([0, 1, 0.7, 0.5])
        return np.array([0, 1, 0.5 if real_share < 0.1 else 0.07, 0.04])

    def _call(self, name: Hashable, function: Callable[..., Any], *args: Any) -> Any:
        if name not in self._executables:
            holds_model = any(map(_is_flat, jax.tree.leaves(args, _is_flat)))
            cache = self._setting.flat.trace.executables if holds_model else _SHARED
            self._executables[name] = self._setting.clock.executable(cache, name, function, *args)
        return self._executables[name](*args)

    def _known(self, stage: Stage, cutoff: float = -np.inf) -> Known:
        seeds = self._seeds[:, : stage.lanes]
        return models.known_at(self._incumbent.x, self._incumbent.score, seeds, cutoff)

    def _ready(self, index: int) -> None:
        """Build a stage's model and first state, unless that has been done."""
        if self._states[index] is not None:
            return
        parts = (self._analysis, self._setting.flat, self._space, self._stages[index])
        with self._setting.clock.compiling():
            model = self._sized_tree() if index == TREE else models.search_model(*parts)
        stage = self._stages[index]
        self._models[index] = jax.tree.map(resident, model)
        start = self._call(("start", stage), stage.start, self._models[index], self._known(stage))
        self._states[index] = start

    def _sized_tree(self) -> TreeModel:
        """The tree's model. Its cost, known only now, sets the tree's width and our patience."""
        analysis, tree = self._analysis, self._stages[TREE]
        assert isinstance(tree, Tree)
        width = 1.0 if self._given_lanes else models.tree_width(analysis)
        self._stages[TREE] = dataclasses.replace(tree, lanes=int(width * self._lanes))
        self._shares.patience += 600 * analysis.iteration_cost()
        in_tree = 0.9 if self._convex else 0.45
        return models.tree_model(analysis, self._setting.flat, self._space, in_tree, width)

    def advance(self, allowance: Allowance) -> Progress:
        if self._is_empty and self._incumbent.value < np.inf and not self._is_opaque:
            self._prepare(opaque=True)
        if self._is_settled():
            return self._proved([], [], self._incumbent.value)
        index, turn_end = self._shares.turn()
        self._ready(index)
        stage, clock, steps = self._stages[index], self._setting.clock, self._steps[index]
        last_step = steps + self._paces[index].steps(allowance.seconds)
        span = [
            [steps, self._evaluations, self._shares.spent[index]],
            [last_step, allowance.evaluations, turn_end],
        ]
        known = self._known(stage, allowance.cutoff if self._setting.wants_optima else -np.inf)
        args = (
            self._models[index],
            self._states[index],
            known,
            seed_words(self._setting.seed, index),
        )
        began = clock.search_seconds
        self._states[index], news = self._call(stage, runner(stage), *args, np.array(span))
        news = News(*map(np.asarray, news))
        self._paces[index].observe(int(news.summary[0] - steps), clock.search_seconds - began)
        progress = self._digest(index, news, float(known.cutoff))
        # When presolve has ruled out every point, a short search still finds the rows to blame.
        is_over = self._shares.total > _BLAME or self._evaluations >= allowance.evaluations
        if self._is_empty and is_over and self._incumbent.value == np.inf:
            return progress._replace(exhausted=True, bound=np.inf)
        return progress

    def _digest(self, index: int, news: News, cutoff: float) -> Progress:
        shares, incumbent, size = self._shares, self._incumbent, self._setting.flat.size
        *tally, saw_feasible, finished, bound = news.summary.tolist()
        self._steps[index], self._evaluations, shares.spent[index] = tally
        shares.found_feasible[index] = max(shares.found_feasible[index], saw_feasible)
        points, scores = news.points[:size].T, Score(*news.points[-3:-1])
        optima = list(points[news.points[-1] > 0])
        shares.spent[index] += 200 * len(optima)
        lane = best_index(scores)
        improved = incumbent.offer(points[lane], Score(scores.fun[lane], scores.excess[lane]))
        improvements = [(points[lane], self._evaluations)] * improved
        if incumbent.takes_gain(cutoff):
            shares.gained_at[index] = shares.total
        if index == POPULATION and shares.is_between_turns:
            self._seeds = news.points[:-3].astype(self._seeds.dtype)
        if incumbent.is_misled and not self._is_opaque:
            incumbent.forgive()
            self._prepare(opaque=True)
            return Progress(self._evaluations, improvements, optima)

        proves = self._may_prove(index)
        if proves and finished and (index == ENUMERATION or bound >= incumbent.cutoff):
            bound = incumbent.value if index == ENUMERATION else incumbent.cutoff
            return self._proved(improvements, optima, bound)
        if finished and index == ENUMERATION:
            self._enumeration_work = np.inf
            shares.prior = np.array([0, 1, 1, 0.1])
            shares.clock[0] = -1
        bound = min(bound, incumbent.value) if proves else -np.inf
        return Progress(self._evaluations, improvements, optima, self._stalls(), False, bound)

    def _may_prove(self, index: int) -> bool:
        analysis, incumbent = self._analysis, self._incumbent
        # Real variables are only ever put exactly on their rows, so a near miss settles nothing.
        is_near_miss = 1 < incumbent.score.excess < _CLEAR_MISS
        if not incumbent.is_trusted or (is_near_miss and not analysis.layout.discrete.all()):
            return False
        is_convex = self._convex and not models.is_loose(self._setting.flat)
        return index == ENUMERATION or (index == TREE and is_convex)

    def _is_settled(self) -> bool:
        """With a constant objective, any feasible point is optimal."""
        structure = self._analysis.structure
        is_constant = structure is not None and not structure.objective.columns
        return is_constant and self._incumbent.value < np.inf and not self._setting.wants_optima

    def _proved(self, improvements: Any, optima: Any, bound: float) -> Progress:
        return Progress(self._evaluations, improvements, optima, exhausted=True, bound=bound)

    def _stalls(self) -> bool:
        proof_is_near = self._enumeration_work <= _WORTH_WAITING
        if proof_is_near and self._shares.total < 8 * _WORTH_WAITING:
            self._shares.prior[ENUMERATION] *= 1 + 9 * self._shares.stalls(0.3)
            return False
        return self._shares.stalls(5 if self._convex or self._incumbent.value == np.inf else 1)

    def adopt(self, points: np.ndarray) -> None:
        self._seeds = models.seeds_of(points, self._analysis.n, self._lanes)
        for point in points[:1]:
            self._incumbent.offer(point)

    def unreported_optima(self) -> Sequence[np.ndarray]:
        return ()

    def _host_state(self) -> list[np.ndarray]:
        totals = np.array([self._evaluations, self._enumeration_work])
        shares = self._shares
        return [
            totals,
            self._steps,
            self._seeds,
            shares.prior,
            *shares.arrays,
            *self._incumbent.arrays,
        ]

    def snapshot(self) -> dict[str, np.ndarray]:
        arrays = to_arrays(self._host_state(), "host") | {"opaque": np.array(self._is_opaque)}
        for index, state in enumerate(self._states):
            arrays |= to_arrays(state, f"stage{index}.")
        return {name: array.copy() for name, array in arrays.items()}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        restored = HybridSearch(self._setting, self._given_lanes, self._convex)
        if arrays.get("opaque"):
            restored._prepare(opaque=True)
        saved = from_arrays(restored._host_state(), arrays, "host")
        for place, values in zip(restored._host_state(), saved, strict=True):
            place[...] = values
        restored._evaluations, restored._enumeration_work = saved[0].tolist()
        for index in range(4):
            if f"stage{index}.0" in arrays:
                restored._ready(index)
                state = from_arrays(restored._states[index], arrays, f"stage{index}.")
                restored._states[index] = jax.tree.map(jax.numpy.array, state)
        vars(self).update(vars(restored))


def _is_flat(node: Any) -> bool:
    return isinstance(node, Flat)
