"""`NeighbourhoodSearch`: episodes around an elite of points, shared out by what they gain."""

import dataclasses
from enum import IntEnum

import numpy as np

from jaxminlp._heuristics import neighbourhoods, tuning
from jaxminlp._heuristics.episode import Episode, Point
from jaxminlp._heuristics.model import Box, HostModel, Steps
from jaxminlp._relaxation.rounding import Array


class Rule(IntEnum):
    """Which discrete columns are free."""

    ALL = 0
    RELATED = 1
    REASSIGNED = 2
    RINS = 3
    CROSSOVER = 4
    LOCAL_BRANCHING = 5


class Solver(IntEnum):
    """How a neighbourhood is searched. The first three differ in what stands for a loose term."""

    ENVELOPES = 0
    COVER = 1
    TAYLOR = 2
    DIVE = 3
    PUMP = 4


RULE_PRIORS = np.array([0.5, 1, 1, 0.7, 0.7, 0.3])
SOLVER_PRIORS = np.array([1, 1, 1, 0.5, 1])
TRACE = None


@dataclasses.dataclass
class Bandit:
    """Gives the turn to the arm that is furthest behind its share of the work."""

    work: Array
    rewards: Array

    def choice(self, priors: Array) -> int:
        rates = self.rewards / (self.work + 1)
        shares = priors * (1 + tuning.REWARD_BONUS * rates / (rates.max() or 1))
        return int(np.argmax(shares / (self.work + 1)))

    def observe(self, arm: int, work: float, reward: float) -> None:
        self.work *= 0.98
        self.rewards *= 0.98
        self.work[arm] += work
        self.rewards[arm] += reward


@dataclasses.dataclass(eq=False)
class Member:
    point: Point
    misses: float = 0.0


class NeighbourhoodSearch:
    def __init__(self, model: HostModel, seed: int, centre: Array, starts: Array) -> None:
        self._model, self._seed, self.episodes = model, seed, 0
        self._relaxed, self._starts = centre, starts
        self._elite: list[Member] = []
        self._known: list[Array] = []
        self._rules, self._solvers = (Bandit(*np.zeros((2, len(e)))) for e in (Rule, Solver))
        self._sizes = np.where(
            np.arange(len(Solver)) == Solver.DIVE, tuning.FIRST_DIVE, tuning.FIRST_FREE
        )
        self._patience = 1.0
        self._is_loose = neighbourhoods.loose_operands(model, model.box).size > 0
        self._budget = tuning.EPISODE_WORK + tuning.EPISODE_WORK_PER_ENTRY * model.entries
        self.found: list[Point] = []  # in the present episode
        self.is_exhausted = False

    @property
    def best(self) -> Point | None:
        return self._elite[0].point if self._elite else None

    def episode(self, incumbent: Array) -> Steps[None]:
        """What it has learnt changes only at the end, so an episode may be taken again."""
        model, began = self._model, self._model.effort.work
        rng = np.random.default_rng([self._seed, self.episodes])
        if self.episodes == 0:
            episode = Episode(model, rng, np.inf, [])
            self.found = episode.found
            for x in self._starts:
                yield from episode.complete(x)
            start = yield from episode.linear_relaxation(model.box, self._relaxed)
            cost = (
                tuning.WHOLE_PER_LP * (model.effort.work - began)
                + tuning.WHOLE_PER_ENTRY * model.entries
            )
            self._relaxed = (yield from episode.relax(model.box, start)).x
            yield from episode.round(model.box, self._relaxed)
            for point in episode.found:
                self.admit(point)
            self._rules.work[[Rule.ALL, Rule.LOCAL_BRANCHING]] = cost
            self.episodes += 1
            return
        outside = Point.of(model.nlp.at(incumbent))
        if (self.best is None and not outside.violation) or (
            self.best and not outside.violation and self._is_better(outside, self.best)
        ):
            self.admit(outside)
        rule, solver, member, is_kick = self._plan(rng)
        centre = member.point if member else None
        is_cut = centre is not None and not centre.violation and not is_kick
        cutoff = model.cutoff_below(centre.fun) if centre and is_cut else np.inf
        episode = Episode(model, rng, cutoff, self._known)
        self.found = episode.found
        size, box = self._sizes[solver] * rng.uniform(0.7, 1.3), model.box
        if is_short := solver == Solver.DIVE and rng.random() < 0.6:
            size = size ** rng.random() - 1
        if centre is not None and rule not in (Rule.ALL, Rule.LOCAL_BRANCHING):
            ranks = self._ranks(rule, centre.x, size, rng)
            if is_kick or solver == Solver.DIVE:
                box = self._kicked(centre.x, ranks, rng)
            box = neighbourhoods.around(model, box, centre.x, ranks, size)
        is_dry = yield from self._search(episode, rule, solver, box, centre, rng)

        work, best = model.effort.work - began, self.best
        found = min(episode.found, key=lambda point: point.rank, default=None)
        gains = found is not None and (centre is None or self._is_better(found, centre))
        is_record = found is not None and (best is None or self._is_better(found, best))
        if TRACE:
            TRACE(
                rule.name,
                solver.name,
                is_kick,
                len(box.free(model.discrete)),
                work,
                is_dry,
                centre,
                found,
                is_record,
            )
        if found is not None and (gains or is_kick or rule == Rule.ALL):
            if member is not None and gains and rule != Rule.ALL:
                self._elite.remove(member)
            self.admit(found)
        if member is not None and not gains:
            member.misses += min(work / self._budget, 1)
        reward = (1.0 if is_record else 0.3 * gains) * (0.2 if found and found.violation else 1)
        self._rules.observe(rule, work, reward)
        self._solvers.observe(solver, work, reward)
        if rule == Rule.ALL:
            self._patience *= 1.5 if solver == Solver.ENVELOPES and not is_dry else 1
        elif rule != Rule.LOCAL_BRANCHING and not is_short:
            budget = (
                self._budget
                * (1 + min(self._elite[0].misses / 10, 4))
                * (0.5 if solver == Solver.DIVE else 1)
            )
            step = np.clip((budget / work) ** 0.3, 1 / tuning.GROWTH, tuning.GROWTH)
            self._sizes[solver] = np.clip(
                self._sizes[solver] * step,
                tuning.LEAST_FREE,
                max(0.8 * len(model.discrete), tuning.LEAST_FREE),
            )
        self._known = episode.known[-tuning.NO_GOODS :]
        self.episodes += 1

    def snapshot(self) -> dict[str, Array]:
        members = [[m.misses, m.point.violation, m.point.fun, *m.point.x] for m in self._elite]
        arrays = {
            "counts": np.array([self.episodes, self._patience, self.is_exhausted]),
            "points": np.array([self._relaxed, *self._known]),
            "elite": np.array(members),
            "rules": np.array([self._rules.work, self._rules.rewards]),
            "solvers": np.array([self._solvers.work, self._solvers.rewards, self._sizes]),
        }
        return {f"heuristics.{name}": array for name, array in arrays.items()}

    def restore(self, arrays: dict[str, Array]) -> None:
        names = "counts", "points", "elite", "rules", "solvers"
        counts, points, elite, rules, solvers = (arrays[f"heuristics.{n}"].copy() for n in names)
        if rules.shape != (2, len(Rule)) or solvers.shape != (3, len(Solver)):
            raise ValueError("The saved heuristics do not fit this search.")
        self.episodes, self._patience, self.is_exhausted = (
            int(counts[0]),
            counts[1],
            bool(counts[2]),
        )
        self._relaxed, *self._known = points
        self._elite = [Member(Point(row[1], row[2], row[3:]), row[0]) for row in elite]
        self._rules, self._solvers, self._sizes = Bandit(*rules), Bandit(*solvers[:2]), solvers[2]

    def _is_better(self, point: Point, other: Point) -> bool:
        if other.violation:
            return point.violation < 0.95 * other.violation
        return not point.violation and point.fun < self._model.cutoff_below(other.fun)

    def admit(self, point: Point) -> None:
        discrete = self._model.discrete
        same = [m for m in self._elite if np.array_equal(m.point.x[discrete], point.x[discrete])]
        if same and not point.rank < same[0].point.rank:
            return
        elite = [m for m in self._elite if not any(m is s for s in same)]
        if len(elite) >= tuning.MEMBERS:
            elite.pop()
        misses = same[0].misses if same and not self._is_better(point, same[0].point) else 0
        elite = sorted([*elite, Member(point, misses)], key=lambda member: member.point.rank)
        self._elite = [m for m in elite if elite[0].point.violation or not m.point.violation]

    def _plan(self, rng: np.random.Generator) -> tuple[Rule, Solver, Member | None, bool]:
        best, model = self.best, self._model
        is_feasible = best is not None and not best.violation
        solvers = SOLVER_PRIORS * [
            1,
            self._is_loose and is_feasible,
            self._is_loose,
            1,
            not is_feasible,
        ]
        solver = Solver(self._solvers.choice(solvers))
        has_choices = len(model.box.free(model.discrete)) > tuning.LEAST_FREE
        if best is None or solver == Solver.PUMP or not has_choices:
            return Rule.ALL, solver, self._elite[0] if best else None, False
        rules = RULE_PRIORS * [
            1 if is_feasible else 10,
            1,
            1,
            1,
            len(self._elite) > 1,
            solver != Solver.DIVE,
        ]
        rule = Rule(self._rules.choice(rules))
        leader = self._elite[0]
        if rule == Rule.ALL or leader.misses < tuning.MISSES or rng.random() < 0.5:
            return rule, solver, leader, False
        active = [member for member in self._elite if member.misses < tuning.MISSES]
        if active:
            return rule, solver, active[0], False
        return (
            Rule(rng.choice([Rule.RELATED, Rule.REASSIGNED])),
            solver,
            self._elite[int(len(self._elite) * rng.random() ** 2)],
            True,
        )

    def _ranks(self, rule: Rule, x: Array, size: float, rng: np.random.Generator) -> Array:
        model = self._model
        if self.best is not None and self.best.violation and rng.random() < 0.6:
            return neighbourhoods.violated(model, x, rng)
        if rule == Rule.RELATED:
            return neighbourhoods.related(model, x, rng)
        if rule == Rule.REASSIGNED:
            return neighbourhoods.reassigned(model, x, size, rng)
        if rule == Rule.RINS:
            return neighbourhoods.differing(model, x, self._relaxed, rng)
        mates = [member.point.x for member in self._elite if member.point.x is not x]
        return neighbourhoods.differing(model, x, mates[rng.integers(len(mates))], rng)

    def _kicked(self, x: Array, ranks: Array, rng: np.random.Generator) -> Box:
        """The box in which a column that ranks first must leave its value."""
        model, box = self._model, self._model.box
        for j in box.free(model.discrete[np.argsort(ranks)])[:3].tolist():
            if found := model.without(box, j, x[j], rng.random() < 0.5):
                return found
        return box

    def _search(
        self,
        episode: Episode,
        rule: Rule,
        solver: Solver,
        box: Box,
        centre: Point | None,
        rng: np.random.Generator,
    ) -> Steps[bool]:
        model = self._model
        is_fresh = centre is None or (
            rule == Rule.ALL
            and (centre.violation > 0 or solver == Solver.DIVE)
            and rng.random() < 0.7
        )
        x = self._relaxed if centre is None or is_fresh else centre.x
        if (
            solver in (Solver.DIVE, Solver.PUMP)
            and rule == Rule.ALL
            and self._solvers.work[solver]
            and not model.is_convex
        ):
            width = np.minimum(box.upper - box.lower, 1 + 2 * abs(model.lift(x[:, None])[:, 0]))[
                : model.n
            ]
            x = x + width * rng.normal(size=model.n) * rng.uniform(0, 0.7) ** 2
        if solver == Solver.PUMP:
            yield from episode.pump(x)
            return False
        if solver == Solver.DIVE:
            yield from episode.dive(box, x, self._budget * (3 if rule == Rule.ALL else 1))
            if rule == Rule.ALL and episode.relaxed is not None:
                self._relaxed = episode.relaxed
            return False
        if solver != Solver.ENVELOPES and (pairs := neighbourhoods.loose_operands(model, box)).size:
            z, radius = model.lift(x[:, None])[:, 0], np.exp(rng.uniform(*np.log(tuning.RADII)))
            columns = neighbourhoods.cover(pairs, rng)
            if solver == Solver.COVER:
                radius *= 0.3 * (rng.random() < 0.5)
            elif rng.random() < 0.5 or episode.cutoff == np.inf:
                radius = np.inf
            if radius < np.inf:
                box = neighbourhoods.narrowed(box, columns, z, radius)
        tight = model.tightened(box, episode.cutoff)
        if tight is None:
            return True
        master = episode.master(tight, [x, self._relaxed], solver == Solver.TAYLOR)
        if rule == Rule.LOCAL_BRANCHING and centre is not None:
            master.keep_distance(centre.x, 0, int(rng.integers(2, 12)))
        patience = self._patience if rule == Rule.ALL and solver == Solver.ENVELOPES else 1
        return (yield from episode.outer_approximation(master, self._budget, patience))
