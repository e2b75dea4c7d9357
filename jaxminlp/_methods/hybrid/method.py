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
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.base import Method
from jaxminlp._methods.hybrid import plan, tuning
from jaxminlp._methods.hybrid import policy as policies
from jaxminlp._methods.hybrid.policy import Policy, StageName, Traits
from jaxminlp._methods.hybrid.search import HybridSearch
from jaxminlp._methods.hybrid.stage import Shared
from jaxminlp._methods.hybrid.turn import Order, Turn, is_proved, seeds_of
from jaxminlp._methods.search import Search, Setting
from jaxminlp._methods.steps import Report, record_at
from jaxminlp._model.arrays import Array, unshared
from jaxminlp._model.flat import Flat
from jaxminlp._model.starts import completed
from jaxminlp._options import require_count
from jaxminlp._presolve.model import PresolvedModel, presolved
from jaxminlp._presolve.scaling import scales_of
from jaxminlp._presolve.space import Space, padded
from jaxminlp._tree.propagation import tighten_root


class HybridState(NamedTuple):
    space: Space  # as presolved
    shared: Shared
    policy: Policy
    stages: dict[int, Any]


class _Plan(NamedTuple):
    """What `run` settles before it traces, from the declared bounds and the structure alone."""

    model: PresolvedModel
    traits: Traits
    stages: dict[StageName, plan.Stage]  # those that have a share
    points: float  # that an enumeration tries


@dataclass(frozen=True, kw_only=True)
class Hybrid(Method):
    """Presolve, enumeration, a population, local solves, branch and bound, and tabu search.

    Args:
        convex: vouch that the relaxation is convex, so that a finished tree is a proof.
        lanes: how many nodes, walkers or families a batch holds. By default it suits the device
            in `solve`, and the problem's size in `run`.
    """

    convex: bool = False
    lanes: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.convex, bool):
            raise TypeError(f"convex is {self.convex!r}. Use True or False.")
        if self.lanes is not None:
            require_count("lanes", self.lanes, least=2)

    def _search(self, setting: Setting) -> Search:
        return HybridSearch(setting, self.lanes, self.convex)

    def _start(self, flat: Flat, key: Array, starts: Array) -> HybridState:
        model, traits, stages, _ = self._plan(flat)
        x = completed(flat, starts[0])
        score = flat.score(x)
        objective = jax.vmap(lambda x: flat.score(flat.project(x)).fun)
        space = model.space(flat, scales_of(flat, x, score.fun, objective))
        root = tighten_root(*_on_device((space, model.propagator(flat))))
        lanes = min(stage.lanes for stage in stages.values())
        seeds, no_cutoff = seeds_of(starts, model.n, lanes), flat.dtype.type(-np.inf)
        state = HybridState(
            space=space._replace(lower=root.lower, upper=root.upper),
            shared=Shared(record_at(padded(x, model.n), score), seeds, no_cutoff),
            policy=policies.first_policy(traits, flat.dtype),
            stages={int(k): s.start(model.n, model.m, flat.dtype) for k, s in stages.items()},
        )
        return _on_device(state)

    def _advance(self, flat: Flat, state: HybridState, key: Array) -> tuple[HybridState, Report]:
        """One round, in which each stage takes its turn if the policy gives it one."""
        model, traits, stages, _ = self._plan(flat)
        space, shared, policy, states = state
        states, before, proved = dict(states), shared.best.evaluations, False
        for name, stage in stages.items():
            policy = policies.with_turn(policy, longest=tuning.SHORTEST_TURN)
            order = Order(
                shared._replace(best=policies.record_for(policy, name, shared.best)),
                key=draws.derive(key, name),
                work=jnp.where(policy.stage == name, policy.turn_end, -jnp.inf),
            )
            arrays = _on_device(plan.stage_model(name, stage, model, flat, space, self.convex))
            states[name], (shared, _) = Turn(stage, pauses=False)(arrays, states[name], order)
            policy = policies.after_steps(policy, name, space, shared.best, shared.cutoff)
            proved |= is_proved(space, shared.best)
        policy, stalled = policies.check_stall(policy, traits)
        # The user's function has the last word, since a tape rounds differently.
        x = flat.project(shared.best.x[: flat.size])
        spent, bound = shared.best.evaluations - before, jnp.where(proved, jnp.inf, -jnp.inf)
        report = Report(x, flat.score(x), spent, stalled | proved, bound=bound)
        shared = shared._replace(best=shared.best._replace(evaluations=before))
        return HybridState(space, shared, policy, states), report

    def _optima(self, flat: Flat, state: HybridState) -> Array:
        return state.shared.best.x[None, : flat.size]

    def _default_budget(self, flat: Flat) -> float:
        _, traits, stages, points = self._plan(flat)
        if StageName.ENUMERATION in stages:
            return points + 1
        steps = np.dot(tuning.RUN_STEPS, (1, flat.discrete.sum(), flat.size))
        each = tuning.RUN_EVALUATIONS_PER_STEP[traits.is_rugged or traits.real_share == 0]
        return float(steps * stages[StageName.TREE].lanes * each)

    def _plan(self, flat: Flat) -> _Plan:
        model = presolved(flat, by_class=False)
        lower, upper = flat.layout.lower[:, None], flat.layout.upper[:, None]
        declared = model.fixed_space._replace(lower=lower, upper=upper)
        points = plan.enumeration_size(model, declared)
        traits = plan.traits_of(model, flat, declared, self.convex, points)
        # A fixed budget leaves no time to enumerate on the side.
        work = 0.0 if points <= tuning.RUN_ENUMERATION else np.inf
        traits = traits._replace(enumeration_work=work)
        stages, prior = (
            plan.traced_stages(model, traits, points, self.lanes),
            policies.prior_of(traits),
        )
        return _Plan(model, traits, {k: stages[k] for k in StageName if prior[k] > 0}, points)


def _on_device(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(unshared(leaf)), tree)
