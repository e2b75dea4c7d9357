"""`NeighbourhoodSearch`: adaptive large-neighbourhood search (Hendel, 2022), an episode at a time.

The first episode solves the relaxation and rounds it. Each later one takes a point of the elite, a
`Rule` for the columns to free, and a `Solver`. Rules and solvers get work as they gain, and each
solver's neighbourhoods grow or shrink until an episode takes about its budget.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxminlp._heuristics import neighbourhoods, tuning
from jaxminlp._heuristics.bandit import Bandit
from jaxminlp._heuristics.diving import dive, round_off
from jaxminlp._heuristics.elite import Elite, Member, Point
from jaxminlp._heuristics.episode import Episode
from jaxminlp._heuristics.jumps import Walkers, can_jump
from jaxminlp._heuristics.model import Box, HostModel
from jaxminlp._heuristics.outer import linear_relaxation, master_of, outer_approximation, pump
from jaxminlp._nlp.sparse.reduced import Steps
from jaxminlp._relaxation.rounding import Array


class Rule(IntEnum):
    """Which discrete columns are free."""

    ALL = 0
    RELATED = 1
    REASSIGNED = 2
    RINS = 3
    CROSSOVER = 4


class Solver(IntEnum):
    """The first three are outer approximation, and differ in what stands for a loose term."""

    ENVELOPES = 0
    COVER = 1
    NEARBY = 2  # first-order expansions, with remote real columns fixed, so that the MILP is small
    DIVE = 3
    PUMP = 4
    JUMPS = 5


_SAVED = "counts", "points", "elite", "rules", "solvers"
_IDLE_PASSES = 4  # what an episode costs that finds nothing to solve


class _Plan(NamedTuple):
    rule: Rule
    solver: Solver
    member: Member
    is_kick: bool = False  # it must leave the member's point, and may end at a worse one


class NeighbourhoodSearch:
    """What it has learnt changes only at the end of an episode, so one may be taken again."""

    def __init__(self, model: HostModel, seed: int, starts: Array) -> None:
        self._model, self._seed, self._starts, self.episodes = model, seed, starts, 0
        self._relaxed = model.middle  # a solution of the relaxation
        self._known: list[Array] = []
        self._elite = Elite(model, np.zeros(0))
        self._rules, self._solvers = (Bandit(*np.zeros((2, len(e)))) for e in (Rule, Solver))
        self._sizes = np.array(tuning.FIRST_SIZES, float)
        self._patience = 1.0  # of the master of the whole model
        self._is_loose = neighbourhoods.loose_operands(model, model.box).size > 0
        self._can_jump = can_jump(model)
        self._budget = tuning.EPISODE_WORK + tuning.EPISODE_WORK_PER_ENTRY * model.entries
        self.found: list[Point] = []  # in the present episode

    def episode(self, incumbent: Array) -> Steps[None]:
        model, elite, began = self._model, self._elite, self._model.effort.work
        episode = Episode(model, np.random.default_rng([self._seed, self.episodes]), self._known)
        self.found, outside = episode.found, Point.of(model.nlp.at(incumbent))
        if not outside.violation and (not elite.members or elite.beats(outside, elite.best)):
            elite.admit(outside)
        if self.episodes == 0:
            yield from self._begin(episode)
        else:
            plan = self._plan(episode.rng)
            if not (plan.member.point.violation or plan.is_kick):
                episode.cutoff = model.cutoff_below(plan.member.point.fun)
            box, is_full = self._neighbourhood(plan, episode.rng)
            is_dry = yield from self._search(episode, plan, box)
            if model.effort.work == began:  # or it would be chosen for ever, and its turn never end
                model.charge(_IDLE_PASSES)
            work = model.effort.work - began
            gains = self._learn(plan, episode.best, work)
            if is_full:
                self._resize(plan, work, is_dry or gains)
        self._known = episode.known[-tuning.NO_GOODS :]
        self.episodes += 1

    def _begin(self, episode: Episode) -> Steps[None]:
        model = self._model
        for x in self._starts:
            yield from episode.complete(x)
        began = model.effort.work
        vertex = yield from linear_relaxation(episode)
        start = (vertex + model.middle) / 2  # it has the right sizes, but many slopes vanish there
        whole = np.dot(tuning.WHOLE_WORK, (model.effort.work - began, model.entries))
        first = yield from episode.relax(model.box, start)
        if (
            not first.is_feasible
            and model.effort.work - began < tuning.RETRY_BUDGETS * self._budget
        ):
            yield from episode.relax(model.box, np.ones(model.n))
        relaxed = first.x if episode.relaxed is None else episode.relaxed
        yield from round_off(episode, model.box, relaxed)
        if model.is_convex and np.any(model.switches[model.n :] >= 0):  # its cuts are stronger
            yield from round_off(episode, model.box, relaxed := vertex)
        self._relaxed, self._rules.work[Rule.ALL] = relaxed, whole
        for point in episode.found:
            self._elite.admit(point)

    def _plan(self, rng: np.random.Generator) -> _Plan:
        model, elite, is_feasible = self._model, self._elite, not self._elite.best.violation
        choices = len(model.box.free(model.discrete))
        applies = {
            Solver.COVER: self._is_loose and is_feasible,
            Solver.NEARBY: is_feasible
            and choices > tuning.LEAST_SIZE
            and len(model.reals) > tuning.MANY_REALS,
            Solver.PUMP: choices and not is_feasible,
            Solver.JUMPS: choices and self._can_jump,
        }
        priors = [bool(applies.get(s, True)) * tuning.SOLVER_PRIORS[s] for s in Solver]
        solver = Solver(self._solvers.choice(np.array(priors)))
        if solver == Solver.PUMP or choices <= tuning.LEAST_SIZE:
            return _Plan(Rule.ALL, solver, elite.members[0])
        member, is_kick = elite.centre(rng)
        if solver == Solver.JUMPS:
            return _Plan(Rule.ALL, solver, member)
        whole = 1 if is_feasible else tuning.WHOLE_IF_INFEASIBLE
        weights = {
            Rule.ALL: whole * (solver != Solver.NEARBY),
            Rule.CROSSOVER: len(elite.members) > 1,
        }
        rule = Rule(
            self._rules.choice(np.array([weights.get(r, 1) for r in Rule]) * tuning.RULE_PRIORS)
        )
        if rule == Rule.ALL:
            return _Plan(rule, solver, elite.members[0])
        return _Plan(rule, solver, member, is_kick)

    def _neighbourhood(self, plan: _Plan, rng: np.random.Generator) -> tuple[Box, bool]:
        """And whether it has the solver's full size. A dive is made to leave its centre."""
        model, x, box = self._model, plan.member.point.x, self._model.box
        if plan.rule == Rule.ALL:
            return box, True
        size = self._sizes[plan.solver] * rng.uniform(*tuning.SIZE_SPREAD)
        if is_short := plan.solver == Solver.DIVE and rng.random() < tuning.SHORT_DIVES:
            size = size ** rng.random() - 1
        if plan.member.point.violation and rng.random() < tuning.REPAIRS:
            ranks = neighbourhoods.violated(model, x, rng)
        elif plan.rule == Rule.RELATED:
            ranks = neighbourhoods.related(model, x, rng)
        elif plan.rule == Rule.REASSIGNED:
            ranks = neighbourhoods.reassigned(model, x, size, rng)
        else:
            mates = [m.point.x for m in self._elite.members if m is not plan.member]
            other = self._relaxed if plan.rule == Rule.RINS else mates[rng.integers(len(mates))]
            ranks = neighbourhoods.differing(model, x, other, rng)
        if plan.is_kick or plan.solver == Solver.DIVE:
            box = neighbourhoods.kicked(model, x, ranks, rng)
        return neighbourhoods.around(model, box, x, ranks, size), not is_short

    def _search(self, episode: Episode, plan: _Plan, box: Box) -> Steps[bool]:
        """True if nothing is left to find there, as far as the solver can see."""
        model, rng, (rule, solver, member, _) = self._model, episode.rng, plan
        x, budget = member.point.x, self._budget
        if solver == Solver.JUMPS:
            for point in (yield from Walkers(model, x, rng).walk(tuning.JUMP_BUDGETS * budget)):
                yield from episode.complete(point)
            return False
        if rule == Rule.ALL:
            budget *= tuning.WHOLE_BUDGETS
            if (member.point.violation or solver == Solver.DIVE) and rng.random() < tuning.FRESH:
                x = self._relaxed
            if (
                solver in (Solver.DIVE, Solver.PUMP)
                and self._solvers.work[solver]
                and not model.is_convex
            ):
                x = model.shaken(x, rng)
        episode.guide = x if rng.random() < tuning.GUIDED_BY_CENTRE else self._relaxed
        if solver == Solver.PUMP:
            yield from pump(episode, x, budget, self._patience)
        elif solver == Solver.DIVE:
            yield from dive(episode, box, x, budget)
            if rule == Rule.ALL and episode.relaxed is not None:
                self._relaxed = episode.relaxed
        else:
            if solver == Solver.COVER:
                box = neighbourhoods.confined(model, box, x, rng)
            if solver == Solver.NEARBY:
                box = neighbourhoods.nearby(model, box, x, rng)
            if (tight := model.tightened(box, episode.cutoff)) is None:
                return True
            master = master_of(episode, tight, [x, self._relaxed], expands=solver == Solver.NEARBY)
            patience = self._patience if (rule, solver) == (Rule.ALL, Solver.ENVELOPES) else 1
            return (yield from outer_approximation(episode, master, budget, patience))
        return False

    def _learn(self, plan: _Plan, found: Point | None, work: float) -> bool:
        """Whether the episode has improved on its centre."""
        elite, reward, is_local = self._elite, 0.0, plan.rule != Rule.ALL
        gains = found is not None and elite.beats(found, plan.member.point)
        if found is not None and gains:
            reward = 1 if elite.beats(found, elite.best) else tuning.MINOR_REWARD
            reward *= tuning.MINOR_REWARD if found.violation else 1
            elite.admit(found, plan.member if is_local else None)
        elif found is not None and (plan.is_kick or not is_local):
            elite.admit(found)
        plan.member.misses += min(work / self._budget, 1) * (not gains)
        self._solvers.observe(plan.solver, work, reward)
        if plan.solver != Solver.JUMPS:
            self._rules.observe(plan.rule, work, reward)
        return gains

    def _resize(self, plan: _Plan, work: float, is_success: bool) -> None:
        if plan.rule == Rule.ALL:
            if plan.solver in (Solver.ENVELOPES, Solver.PUMP) and not is_success:
                self._patience = min(tuning.PATIENCE_GROWTH * self._patience, tuning.MOST_PATIENCE)
            return
        is_dive, growth = plan.solver == Solver.DIVE, tuning.GROWTH
        budget = self._budget * (tuning.DIVE_BUDGETS if is_dive else 1)
        step = np.clip(
            (budget / work) ** (1 / 3),
            1 / growth,
            growth if is_success or is_dive else growth**-0.5,
        )
        most = tuning.MOST_FREE * len(self._model.discrete)
        self._sizes[plan.solver] = max(
            min(self._sizes[plan.solver] * step, most), tuning.LEAST_SIZE
        )

    def snapshot(self) -> dict[str, Array]:
        counts, points = [self.episodes, self._patience], [self._relaxed, *self._known]
        parts: list = [
            counts,
            points,
            self._elite.saved(),
            self._rules,
            [*self._solvers, self._sizes],
        ]
        return {
            f"heuristics.{name}": np.array(part) for name, part in zip(_SAVED, parts, strict=True)
        }

    def restore(self, arrays: dict[str, Array]) -> None:
        counts, points, elite, rules, solvers = (arrays[f"heuristics.{n}"].copy() for n in _SAVED)
        if rules.shape != (2, len(Rule)) or solvers.shape != (3, len(Solver)):
            raise ValueError("The saved heuristics do not fit this search.")
        self.episodes, self._patience = int(counts[0]), counts[1]
        self._relaxed, *self._known = points
        self._elite, self._rules = Elite(self._model, elite), Bandit(*rules)
        self._solvers, self._sizes = Bandit(*solvers[:2]), solvers[2]
