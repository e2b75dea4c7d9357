"""`Hybrid`, the default method.

Presolve tightens the bounds. Then four stages take turns, and share the incumbent:

- `enumeration` tries every point, if they are few;
- `tree` is branch and bound over local solves, with dives and searches around good points;
- `tabu` walks over the discrete choices;
- `population` explores without derivatives, and gives the tree its starts.

The `policy` gives each turn to the stage that is furthest behind its share of the work, and says
when the search has stalled. It ends on a proof: a finished enumeration or, for a convex model, a
bound that meets the incumbent. `run` traces the rounds below; `solve` takes the same turns from
the host, in `search`, where it can also check each improvement with the user's own function.
A model with a `Permutation` goes to `_methods/permutations` instead.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._kernels import machine
from jaxminlp._kernels.platforms import Batch, by_platform, on_cpu
from jaxminlp._methods import draws, tiling
from jaxminlp._methods.base import Method
from jaxminlp._methods.hybrid import plan, tuning
from jaxminlp._methods.hybrid import policy as policies
from jaxminlp._methods.hybrid.policy import Policy, StageName, Traits
from jaxminlp._methods.hybrid.proving import ProvingSearch
from jaxminlp._methods.hybrid.scenarios import refill
from jaxminlp._methods.hybrid.scenarios.job import Job, Limits
from jaxminlp._methods.hybrid.stage import Shared
from jaxminlp._methods.hybrid.turn import Order, Turn, is_proved, proof_cutoff, seeds_of
from jaxminlp._methods.search import Search, Setting
from jaxminlp._methods.steps import Record, Report, first_record, record_at, take_steps
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._model.tables import has_curves
from jaxminlp._options import require_count
from jaxminlp._presolve.model import presolved
from jaxminlp._presolve.oracle import Evaluator, Propagator
from jaxminlp._presolve.scaling import Scales, scales_of
from jaxminlp._presolve.space import Space
from jaxminlp._tree.propagation import tighten_root

_COMPILED = "The hybrid in run, solve_many and init"


class _Model(NamedTuple):
    space: Space
    propagator: Propagator
    checker: Evaluator
    stages: dict[int, Any]


class _State(NamedTuple):
    scales: Scales
    shared: Shared
    policy: Policy
    stages: dict[int, Any]


class _Limits(NamedTuple):
    key: Array
    rounds: Array
    evaluations: Array
    may_stall: Array


@dataclass(frozen=True)
class _Rounds:
    """The whole search. Implements `Kernel`; its output is the checked incumbent."""

    traits: Traits
    stages: tuple[tuple[StageName, plan.Stage], ...]  # those that have a share

    def __call__(self, model: _Model, state: _State, limits: _Limits) -> tuple[_State, Record]:
        root = tighten_root(model.space, model.propagator)
        model = model._replace(space=model.space._replace(lower=root.lower, upper=root.upper))

        def goes_on(_: _State, record: Record) -> Array:
            return (record.steps < limits.rounds) & (record.evaluations < limits.evaluations)

        first = record_at(state.shared.best.x, state.shared.best.score)
        return take_steps(functools.partial(self._round, model, limits), goes_on, state, first)

    def _round(
        self, model: _Model, limits: _Limits, state: _State, record: Record
    ) -> tuple[_State, Report]:
        """Each stage takes its turn, if the policy gives it one."""
        space, shared, policy, states = model.space, state.shared, state.policy, dict(state.stages)
        shared, proved = (
            shared._replace(best=shared.best._replace(evaluations=record.evaluations)),
            False,
        )
        for name, stage in self.stages:
            policy = policies.with_turn(policy, longest=tuning.RUN_TURN)
            order = Order(
                shared._replace(best=policies.record_for(policy, name, shared.best)),
                key=draws.derive(limits.key, name),
                work=jnp.where(policy.stage == name, policy.turn_end, -jnp.inf),
                evaluations=limits.evaluations,
            )
            own = model.stages[name]._replace(space=space)
            states[name], (shared, _) = Turn(stage, pauses=False)(own, states[name], order)
            policy = policies.after_steps(policy, name, space, shared.best, shared.cutoff)
            proved |= is_proved(space, shared.best)
        policy, stalled = policies.check_stall(policy, self.traits)
        stalled |= policies.is_settled(policy, self.traits)

        # The user's function has the last word, since a tape rounds differently.
        best = shared.best
        _, *values = model.checker.evaluate(space.natural(best.x[:, None]), None, None)
        score = jax.tree.map(lambda part: part[0], space.score(*values))
        is_refused = best.score.feasible & ~score.feasible
        x, kept = select(is_refused, (record.x, record.score), (best.x, best.score))
        shared = shared._replace(best=best._replace(x=x, score=kept))
        proved &= ~is_refused
        finished, spent = (
            proved | (stalled & limits.may_stall),
            best.evaluations - record.evaluations,
        )
        bound = jnp.where(proved, proof_cutoff(space, best), -jnp.inf)
        report = Report(best.x, score, spent, finished, bound=bound)
        return _State(state.scales, shared, policy, states), report


@dataclass(frozen=True, kw_only=True)
class Hybrid(Method):
    """Presolve, enumeration, a population, local solves, branch and bound, and tabu search.

    Args:
        convex: vouch that the relaxation is convex, so that a finished tree is a proof.
        lanes: how many nodes, walkers or families a batch holds. By default it suits the device.
    """

    convex: bool = False
    lanes: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.convex, bool):
            raise TypeError(f"convex is {self.convex!r}. Use True or False.")
        if self.lanes is not None:
            require_count("lanes", self.lanes, least=2)

    def _search(self, setting: Setting) -> Search:
        if own := self._for_permutations(setting.flat, for_run=False):
            return own._search(setting)
        return ProvingSearch(setting, self.lanes, self.convex)

    def _for_permutations(self, flat: Flat, *, for_run: bool = True) -> Method | None:
        """The search that takes the place of the stages, if the model needs it."""
        permutations = flat.layout.permutations
        if not permutations or (
            not for_run and np.all((flat.lower == flat.upper)[permutations.mask])
        ):
            return None
        from jaxminlp._methods.permutations.method import PermutationSearch

        usual = tuning.CPU_LANES if for_run or on_cpu() else tuning.ACCELERATOR_LANES
        return PermutationSearch.of(flat, self.lanes or usual, for_run=for_run)

    def _run(self, flat: Flat, key: Array, starts: Array, budget: Array | None) -> Record:
        if own := self._for_permutations(flat):
            return own._run(flat, key, starts, budget)
        job = self._job(flat, key, starts, budget)
        return by_platform(self._alone, job.first, job, many=self._together)

    def _job(self, flat: Flat, key: Array, starts: Array, budget: Array | None) -> Job:
        tiling.require_small(flat, _COMPILED)
        first, most = (
            first_record(flat, starts),
            self._default_budget(flat) if budget is None else budget,
        )
        objective = jax.vmap(lambda x: flat.score(flat.project(x)).fun)
        scales = scales_of(flat, first.x, first.score.fun, objective)
        limits = Limits(jnp.asarray(most, flat.dtype) - first.evaluations, np.bool_(budget is None))
        return Job(flat, scales, first, starts, draws.derive(key, 0), limits)

    def _alone(self, job: Job) -> Record:
        # Rounds are limited too, since those of an empty problem may evaluate nothing.
        limits = _Limits(job.key, job.limits.evaluations, *job.limits)
        last = self._rounds(job.flat, self._first_state(job), limits)[1]
        evaluations = job.first.evaluations + last.evaluations
        return job.certified(last._replace(x=job.flat.project(last.x), evaluations=evaluations))

    def _together(self, jobs: Batch) -> Record:
        if jobs.size >= tuning.LEAST_BATCH and self._has_lane_for_each(jobs[0][0].flat):
            return refill.search_all(jobs, self.convex)
        return jobs.each(self._alone)

    def _has_lane_for_each(self, flat: Flat) -> bool:
        """Whether one lane serves a scenario, since the tree would do nearly all the work."""
        if flat.layout.permutations:
            return False
        tiling.require_small(flat, _COMPILED)
        rounds, model = self._kernel(flat), presolved(flat, by_class=False)
        is_for_tree = rounds.traits.convex or not rounds.traits.is_for_points
        is_for_tree &= StageName.TREE in dict(rounds.stages)
        return self.lanes is None and is_for_tree and model.has_tree_tapes

    def _start(self, flat: Flat, key: Array, starts: Array) -> Any:
        if own := self._for_permutations(flat):
            return own._start(flat, key, starts)
        return self._first_state(self._job(flat, key, starts, None))

    def _first_state(self, job: Job) -> _State:
        rounds, dtype = self._kernel(job.flat), job.flat.dtype
        model, lanes = presolved(job.flat, by_class=False), min(s.lanes for _, s in rounds.stages)
        return _State(
            scales=job.scales,
            shared=Shared(job.first, seeds_of(job.starts, model.n, lanes), dtype.type(-np.inf)),
            policy=policies.first_policy(rounds.traits, dtype),
            stages={int(k): s.start(model.n, model.m, dtype) for k, s in rounds.stages},
        )

    def _advance(self, flat: Flat, state: _State, key: Array) -> tuple[_State, Report]:
        if own := self._for_permutations(flat):
            return own._advance(flat, state, key)
        number = flat.dtype.type
        limits = _Limits(draws.derive(key, 0), number(1), number(np.inf), np.True_)
        state, last = by_platform(self._rounds, (state, state.shared.best), flat, state, limits)
        x = flat.project(last.x)
        return state, Report(x, flat.score(x), last.evaluations, last.finished)

    def _optima(self, flat: Flat, state: _State) -> Array:
        return state.shared.best.x[None]

    def _default_budget(self, flat: Flat) -> float:
        if own := self._for_permutations(flat):
            return own._default_budget(flat)
        rounds = self._kernel(flat)
        if StageName.ENUMERATION in dict(rounds.stages):
            return 2.0 * tuning.RUN_ENUMERATION
        steps = np.dot(tuning.RUN_STEPS, (1, flat.discrete.sum(), flat.size))
        width = (self.lanes or tuning.CPU_LANES) / tuning.CPU_LANES
        return float(steps * width * tuning.RUN_EVALUATIONS_PER_STEP[rounds.traits.is_for_points])

    def _kernel(self, flat: Flat) -> _Rounds:
        """From the declared bounds and the structure alone, since the rest may be traced."""
        model = presolved(flat, by_class=False)
        declared = model.declared_space
        points = plan.enumeration_size(model, declared)
        traits = plan.traits_of(model, flat, declared, self.convex, points)
        # A short budget leaves no time to enumerate on the side.
        traits = traits._replace(enumeration_work=0 if points <= tuning.RUN_ENUMERATION else np.inf)
        # No spatial tree helps here, and local solves alone stick at a curve's kinks.
        traits = traits._replace(is_rugged=traits.is_rugged or has_curves(flat.trace))
        stages, prior = plan.stages_of(model, self.lanes, for_run=True), policies.prior_of(traits)
        return _Rounds(traits, tuple((name, stages[name]) for name in StageName if prior[name]))

    def _rounds(self, flat: Flat, state: _State, limits: _Limits) -> tuple[_State, Record]:
        kernel, model = self._kernel(flat), presolved(flat, by_class=False)
        space = model.as_vouched(model.space(flat, state.scales), self.convex)
        stages = {
            int(name): plan.stage_model(name, stage, model, flat, space, self.convex)
            for name, stage in kernel.stages
        }
        args = (_Model(space, model.propagator(flat), model.checker(flat), stages), state, limits)
        return machine.called_once(kernel, *args, self.lanes or tuning.CPU_LANES)
