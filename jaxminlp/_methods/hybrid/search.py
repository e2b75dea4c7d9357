"""The hybrid as `solve` drives it: the host takes the turns, and checks what each one finds."""

import functools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxminlp._expr.graph import Unsupported
from jaxminlp._kernels import machine
from jaxminlp._kernels.machine import Kernel, Machine
from jaxminlp._methods.hybrid import plan, tuning
from jaxminlp._methods.hybrid import policy as policies
from jaxminlp._methods.hybrid.host_state import HostState
from jaxminlp._methods.hybrid.policy import StageName, Traits
from jaxminlp._methods.hybrid.tree.stage import Tree
from jaxminlp._methods.hybrid.tree_part import TreePart
from jaxminlp._methods.hybrid.turn import Order, Turn, is_proved, proof_cutoff, seeds_of
from jaxminlp._methods.search import (
    Allowance,
    Handover,
    Pace,
    Part,
    Progress,
    Setting,
    from_arrays,
    seed_words,
    to_arrays,
)
from jaxminlp._methods.steps import Record, record_at
from jaxminlp._model.ranking import Score, better
from jaxminlp._nlp.breakpoints import with_kinks_held
from jaxminlp._presolve.model import presolved
from jaxminlp._presolve.space import padded
from jaxminlp._presolve.structure import Structure
from jaxminlp._tree.propagation import Box, tighten_root

if TYPE_CHECKING:
    from jaxminlp._methods.hybrid.heuristics import Heuristics
    from jaxminlp._relaxation.analysis import Analysis

_NOTHING = Allowance(0, 0, 0, 0)  # for an order of which only the types matter


@dataclass(frozen=True)
class _Presolve:
    """Implements `Kernel`."""

    def __call__(self, model: Any, state: None, inputs: None) -> tuple[None, Box]:
        return None, tighten_root(*model)


class HybridSearch:
    """Like a `Divided` search: islands share the main tree, and an enumeration that is long."""

    def __init__(self, setting: Setting, lanes: int | None, convex: bool) -> None:
        self._setting, self._lanes, self._is_vouched = setting, lanes, convex
        flat, x, score = setting.flat, setting.best, setting.best_score
        with setting.clock.compiling():
            is_opaque = plan.is_better_enumerated_whole(flat)
        self._presolve(record_at(x.astype(flat.dtype), score), is_opaque, setting.islands)

    def _presolve(self, best: Record, opaque: bool, islands: int = 1) -> None:
        """Start afresh from an incumbent. Only islands with the same model can divide it."""
        flat, clock, self._is_opaque = self._setting.flat, self._setting.clock, opaque
        with clock.compiling():
            self._model = model = presolved(flat, by_class=True, opaque=opaque)
            self._stages: list[Any] = plan.stages_of(model, self._lanes, for_run=False)
            heuristics_lead = plan.heuristics_lead(model, self._lanes)
        self._convex, self._has_detected = self._is_vouched, False
        self._space = model.as_vouched(model.space(flat, self._setting.scales), self._convex)
        self._is_empty, self._are_lanes_set_up = bool(flat.is_empty), False
        self._heuristics: Heuristics | None = None
        if heuristics_lead:
            self._traits = plan.leading_traits(model, flat, self._convex)
        else:
            self._traits = self._set_up_lanes()
            if self._setting.island == 0:
                self._traits = plan.with_heuristics(self._traits, model)
        ends = self._space.lower, self._space.upper
        self._box = tuple(flat.layout.to_natural(end[: flat.size, 0]) for end in ends)
        self._divide(islands)
        self._machines: dict[StageName, Machine] = {}
        is_quick = (
            model.structure is not None and len(model.structure.graph.op) < tuning.QUICK_NODES
        )
        self._paces = {name: Pace(tuning.QUICK_STEPS if is_quick else 1) for name in StageName}
        self._key = seed_words(self._setting.seed)
        self._state = HostState(
            best._replace(x=padded(best.x[: flat.size], model.n)),
            self._seeds(self._setting.starts),
            policies.first_policy(self._traits, np.dtype(float)),
            *np.array([0, 0, best.score.fun if best.score.feasible else np.inf, 0], float),
        )

    def _set_up_lanes(self) -> Traits:
        """Tighten their bounds, and see what they make of the model."""
        model, flat, clock = self._model, self._setting.flat, self._setting.clock
        with clock.compiling():
            propagator = model.propagator(flat)
        if propagator.tape is not None:
            root = self._machine(_Presolve(), (self._space, propagator), None, None)(None)
            self._space = self._space._replace(lower=root.lower, upper=root.upper)
            self._is_empty |= bool(root.is_empty)
        with clock.compiling():
            is_exact = plan.is_presolve_exact(model, flat)
            points = plan.enumeration_size(model, self._space) if is_exact else np.inf
            traits = plan.traits_of(model, flat, self._space, self._is_vouched, points)
        self._are_lanes_set_up = True
        return traits._replace(breeds=self._stages[StageName.POPULATION].breeds)

    def _let_lanes_join(self) -> None:
        """After the heuristics have led."""
        policy = self._state.policy
        share = float(policy.prior[StageName.HEURISTICS])
        self._traits = self._set_up_lanes()._replace(heuristics_share=share)
        policy = policy._replace(
            prior=policies.prior_of(self._traits), turn_end=0 * policy.turn_end
        )
        self._state = self._state._replace(policy=policy)

    @property
    def structure(self) -> Structure | None:
        """The model's graph, unless it is rounded or the user's function has contradicted it."""
        is_exact = self._model.dtype == np.float64 and not self._state.gross_mismatches
        return self._model.structure if is_exact else None

    @functools.cached_property
    def analysis(self) -> "Analysis":
        from jaxminlp._relaxation.analysis import Analysis

        assert self._model.structure is not None
        return Analysis(self._model.structure, self._setting.flat, (self._box[0], self._box[1]))

    @property
    def incumbent(self) -> float:
        """The objective of the best feasible point; infinite without one."""
        return float(self._state.checked_fun)

    @property
    def is_between_turns(self) -> bool:
        return bool(self._state.policy.is_between_turns)

    @property
    def is_polished(self) -> bool:
        """Whether a local solve has had time to refine the incumbent, if one can."""
        policy, changed_at = self._state.policy, self._state.changed_at
        has_tree = self._are_lanes_set_up and policy.prior[StageName.TREE]
        can_move = self._traits.real_share and has_tree and self.incumbent < np.inf
        return not can_move or policy.steps[StageName.TREE] >= changed_at + tuning.POLISHING_STEPS

    @property
    def awaits_enumeration(self) -> bool:
        """Whether one will soon give a proof in any case."""
        is_running = self._state.policy.prior[StageName.ENUMERATION] > 0
        return bool(is_running and self._traits.enumeration_work <= tuning.AWAITED_ENUMERATION)

    def effort(self) -> tuple[float, float, float]:
        """The work so far, that since the last gain, and how much of that makes a stall."""
        policy = self._state.policy
        idle = policy.total - policy.gained_at.max()
        return float(policy.total), float(idle), float(policies.patience_of(policy, self._traits))

    def detect_convexity(self) -> None:
        """If the graph shows the model to be convex, begin a tree that certifies its bounds."""
        structure, has_detected = self.structure, self._has_detected
        self._has_detected = True
        if has_detected or self._convex or structure is None:
            return
        with self._setting.clock.compiling(), np.errstate(all="ignore"):
            if (sides := self.analysis.convex_sides) is None:
                return
            if structure.is_switch.any() and not self._model.has_tree_tapes:
                return  # the user's function lacks the relaxation that is convex
        self._convex = True
        self._space = self._space._replace(convex_side=padded(sides, self._model.m)[:, None])
        if (tree := self._machines.get(StageName.TREE)) is not None:
            state = Tree.restarted(tree.state)
            self._start_stage(StageName.TREE, self._order(StageName.TREE), state)

    def _divide(self, islands: int) -> None:
        stages, island = self._stages, self._setting.island
        work = self._traits.enumeration_work / islands
        self._tree_part = TreePart(stages[StageName.TREE], island == 0) if islands > 1 else None
        self._enumerated = np.array(-np.inf)  # the bound that its own batches have given
        self._divides_points = islands > 1 and work > tuning.QUICK_ENUMERATION
        if self._divides_points:
            whole = stages[StageName.ENUMERATION]
            stages[StageName.ENUMERATION] = replace(whole, parts=islands, part=island)
            self._traits = self._traits._replace(enumeration_work=work)

    def _seeds(self, points: np.ndarray) -> np.ndarray:
        return seeds_of(points, self._model.n, self._stages[StageName.TREE].lanes)

    def _machine(self, kernel: Kernel, *arrays: Any) -> Machine:
        flat, lanes = self._setting.flat, self._stages[StageName.POPULATION].lanes
        kind = machine.Interpreted if machine.interprets(flat.dtype, lanes) else machine.Compiled
        return kind(self._setting.clock, flat.trace.executables, kernel, *arrays)

    def _start_stage(self, name: StageName, order: Order, state: Any = None) -> None:
        stage, model, flat = self._stages[name], self._model, self._setting.flat
        with self._setting.clock.compiling():
            arrays = plan.stage_model(name, stage, model, flat, self._space, self._convex)
        state = stage.start(model.n, model.m, flat.dtype) if state is None else state
        if name == StageName.TREE and self._tree_part is not None:
            self._machines[name] = self._tree_part.start(self._machine, arrays, state, order)
        else:
            self._machines[name] = self._machine(Turn(stage, pauses=True), arrays, state, order)

    def _order(self, name: StageName, steps: float = 0, allowance: Allowance = _NOTHING) -> Order:
        return self._state.order(name, self._key, steps, allowance)

    def advance(self, allowance: Allowance) -> Progress:
        setting, is_feasible = self._setting, self._state.best.score.feasible
        if self._is_empty and is_feasible and not self._is_opaque:
            self._presolve(self._state.best, opaque=True)
        structure = self._model.structure
        is_constant = structure is not None and not structure.objective.columns
        if is_feasible and is_constant and not setting.wants_optima:
            return self.progress(exhausted=True, bound=self.incumbent)

        cutoff = allowance.cutoff if setting.wants_optima else -np.inf
        if setting.wants_optima:
            self._state = self._state.with_gain(self._space, cutoff)
        if (policy := self._state.policy).is_between_turns:
            policy = policies.with_turn(policy, tuning.LONGEST_TURN)
        self._state, name = self._state._replace(policy=policy), StageName(int(policy.stage))
        if name == StageName.HEURISTICS:
            return self._advance_heuristics(allowance._replace(cutoff=cutoff))
        if not self._are_lanes_set_up:
            self._let_lanes_join()
            return self.progress()
        steps = self._paces[name].steps(allowance.seconds)
        order = self._order(name, steps, allowance._replace(cutoff=cutoff))
        if name not in self._machines:
            with setting.clock.compiling():
                if name == StageName.TREE and plan.is_too_dense(self._model, setting.flat):
                    self._state = self._state._replace(policy=policies.without(policy, name))
                    return self.progress()
            self._start_stage(name, order)
        began = setting.clock.search_seconds
        shared, points = self._machines[name](order)
        taken = int(shared.best.steps - order.shared.best.steps)
        self._paces[name].observe(taken, setting.clock.search_seconds - began)

        optima = list(points[: setting.flat.size, ~np.isnan(points[0])].T)
        old, claimed = self._state.best, shared.best
        best = claimed._replace(x=old.x, score=old.score)
        self._state = self._state._replace(best=best)
        is_better = better(claimed.score, old.score) and self._offer(claimed.x, claimed.score)
        best = self._state.best
        charged = best._replace(work=best.work + tuning.CHECK_WORK * len(optima))
        policy = policies.after_steps(policy, name, self._space, charged, np.float64(cutoff))
        seeds = shared.seeds if policy.is_between_turns else self._state.seeds
        self._state = self._state._replace(policy=policy, seeds=seeds)
        improvements = [(best.x[: setting.flat.size], float(best.evaluations))] * bool(is_better)
        return self._verdict(name, allowance)._replace(improvements=improvements, optima=optima)

    def _started_heuristics(self) -> "Heuristics":
        if self._heuristics is None:
            with self._setting.clock.compiling():
                from jaxminlp._methods.hybrid.heuristics import Heuristics

                self._heuristics = Heuristics(self._setting, self.analysis)
        return self._heuristics

    def _advance_heuristics(self, allowance: Allowance) -> Progress:
        name, policy, size = StageName.HEURISTICS, self._state.policy, self._setting.flat.size
        try:
            with np.errstate(all="ignore"):
                heuristics = self._started_heuristics()
                points, effort, optima = heuristics.advance(
                    self._state.best.x[:size], allowance.seconds
                )
        except Unsupported:
            self._state = self._state._replace(policy=policies.without(policy, name))
            return self.progress()
        if effort is None:
            count = float(self._state.best.evaluations)
            return self.progress(improvements=[(x, count) for x in points])
        better = [x for x in points if self._offer(x)]
        own = policies.record_for(policy, name, self._state.best)
        best = own._replace(
            steps=own.steps + np.uint32(tuning.STEPS_PER_EPISODE),
            work=own.work + effort.work,
            evaluations=own.evaluations + max(effort.evaluations, 1),
            saw_feasible=own.saw_feasible | bool(optima),
            finished=np.False_,
        )
        policy = policies.after_steps(policy, name, self._space, best, np.float64(allowance.cutoff))
        self._state = self._state._replace(best=best, policy=policy)
        improvements = [(x, float(best.evaluations)) for x in better]
        optima = optima * self._setting.wants_optima
        return self._verdict(name, allowance)._replace(improvements=improvements, optima=optima)

    def stop(self) -> None:
        if self._heuristics is not None:
            self._heuristics.stop()

    def _offer(self, x: np.ndarray, claimed: Score | None = None) -> bool:
        self._state, is_better = self._state.offered(self._setting, x, claimed)
        return is_better

    def _verdict(self, name: StageName, allowance: Allowance) -> Progress:
        """What a turn has proved, or else whether the search has stalled."""
        best, _, policy, _, gross_mismatches, *_ = self._state
        if gross_mismatches > tuning.MISMATCHES and not self._is_opaque:
            self._presolve(best, opaque=True)
            return self.progress()
        # When presolve has ruled out every point, a short search still finds the rows to blame.
        has_blamed = policy.total > tuning.BLAME_WORK or best.evaluations >= allowance.evaluations
        if self._is_empty and has_blamed and not best.score.feasible:
            return self.progress(exhausted=True, bound=np.inf)
        bound = self._trusted(name, best.bound)
        if name == StageName.ENUMERATION and self._divides_points:
            self._enumerated, bound = np.array(best.bound, float), -np.inf
        if name == StageName.TREE and self._tree_part is not None:
            bound = -np.inf
        if best.finished and is_proved(self._space, best._replace(bound=bound)):
            is_met = best.score.feasible and bound >= best.score.fun  # which a batch has rounded
            return self.progress(exhausted=True, bound=self.incumbent if is_met else float(bound))
        if best.finished and name == StageName.ENUMERATION:
            policy = policies.without_enumeration(policy)
        if stalled := policy.is_between_turns:
            policy, stalled = policies.check_stall(policy, self._traits)
        self._state = self._state._replace(policy=policy)
        return self.progress(stalled=bool(stalled), bound=float(bound))

    def _trusted(self, name: StageName, bound: Any) -> float:
        """What a stage's bound proves about all its points, those that it has seen included."""
        best, _, _, mismatches, *_ = self._state
        # Real variables are only ever put exactly on their rows, so a near miss settles nothing.
        is_near_miss = 1 < best.score.excess < tuning.CLEAR_MISS
        if mismatches or (is_near_miss and not self._model.layout.discrete.all()):
            return -np.inf
        if name == StageName.ENUMERATION:
            return float(min(bound, best.score.fun if best.score.feasible else np.inf))
        if name == StageName.TREE and self._convex and not plan.is_loose(self._setting.flat):
            return float(min(bound, proof_cutoff(self._space, best)))
        return -np.inf

    def progress(self, **verdict: Any) -> Progress:
        best, _, policy, *_ = self._state
        return Progress(float(best.evaluations), work=float(policy.total), **verdict)

    def adopt(self, points: np.ndarray) -> None:
        self.suggest(points)
        self.offer(points[0])

    def suggest(self, points: np.ndarray) -> None:
        """Take (k, n) points as starts."""
        seeds = self._state.seeds
        seeds = np.hstack([self._seeds(points)[:, : len(points)], seeds])[:, : seeds.shape[1]]
        self._state = self._state._replace(seeds=seeds)

    def offer(self, x: np.ndarray) -> bool:
        """Adopt a point from outside if it is better; say whether it was."""
        if is_better := self._offer(x):
            self._state = self._state.with_gain(self._space, self._state.policy.last_cutoff)
        return is_better

    def snap_to_kinks(self) -> np.ndarray | None:
        """Local solves end just beside one. Give the incumbent moved onto it, if that is better."""
        if self.structure is None or not self.structure.is_piecewise:
            return None
        flat, old = self._setting.flat, self._state.best.x[: self._setting.flat.size]
        with np.errstate(all="ignore"):
            x = with_kinks_held(flat, flat.layout.to_natural(old)).project(old)
        return x if np.any(x != old) and self.offer(x) else None

    def give(self) -> Part | None:
        if self._tree_part is None:
            return None
        nodes, holdings = self._tree_part.give(), self._tree_part.holdings
        return Part(
            cutoff=float(proof_cutoff(self._space, self._state.best)),
            enumeration_bound=self._trusted(StageName.ENUMERATION, self._enumerated),
            tree_bound=self._trusted(StageName.TREE, holdings.bound),
            open_nodes=int(holdings.open_nodes),
            nodes=nodes,
        )

    def take(self, handover: Handover) -> None:
        if self._tree_part is not None:
            if len(handover.nodes) and StageName.TREE not in self._machines:
                if not self._are_lanes_set_up:
                    self._let_lanes_join()
                self._start_stage(StageName.TREE, self._order(StageName.TREE))
            self._tree_part.take(handover, is_started=StageName.TREE in self._machines)

    def snapshot(self) -> dict[str, np.ndarray]:
        arrays = to_arrays(self._state, "hybrid") | {"opaque": np.array(self._is_opaque)}
        arrays |= {
            "detected": np.array(self._has_detected),
            "lanes": np.array(self._are_lanes_set_up),
        }
        if self._tree_part is not None:
            arrays |= to_arrays((self._tree_part.holdings, self._enumerated), "part")
        for name, running in self._machines.items():
            arrays |= to_arrays(running.state, f"{name.name}.")
        return arrays | (self._heuristics.search.snapshot() if self._heuristics else {})

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        restored = HybridSearch(self._setting, self._lanes, self._is_vouched)
        if arrays.get("opaque") and not restored._is_opaque:
            restored._presolve(restored._state.best, opaque=True)
        if arrays["lanes"] and not restored._are_lanes_set_up:
            restored._let_lanes_join()
        if arrays["detected"]:
            restored.detect_convexity()
        restored._state = from_arrays(restored._state, arrays, "hybrid")
        if (part := restored._tree_part) is not None:
            like = (part.holdings, restored._enumerated)
            part.holdings, restored._enumerated = from_arrays(like, arrays, "part")
        for name, stage in zip(StageName, restored._stages, strict=False):
            if f"{name.name}.0" in arrays:
                first = stage.start(restored._model.n, restored._model.m, self._setting.flat.dtype)
                state = from_arrays(first, arrays, f"{name.name}.")
                restored._start_stage(name, restored._order(name), state)
        if "heuristics.counts" in arrays:
            with np.errstate(all="ignore"):
                restored._started_heuristics().search.restore(arrays)
        vars(self).update(vars(restored))
