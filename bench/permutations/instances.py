"""Seeded problems over one permutation, and reference values that other means give."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import coo_array, csgraph

import jaxminlp as jm


class Jobs(NamedTuple):
    """One machine; a job costs its weight times its lateness to the power 1.5."""

    length: np.ndarray
    due: np.ndarray
    weight: np.ndarray

    @staticmethod
    def drawn(count: int, seed: int) -> "Jobs":
        random = np.random.default_rng(seed)
        length = random.uniform(1, 20, count)
        return Jobs(
            length, random.uniform(0.1, 0.8, count) * length.sum(), random.uniform(1, 5, count)
        )

    def cost(self, order: Any, xp: Any = jnp) -> Any:
        length, due, weight = (xp.asarray(column)[order] for column in self)
        return xp.sum(weight * xp.maximum(xp.cumsum(length, -1) - due, 0) ** 1.5, -1)

    def optimum(self) -> float:
        """By dynamic programming over the sets of jobs that come first."""
        sets, bits = np.arange(2 ** len(self.due)), 2 ** np.arange(len(self.due))
        holds = sets[:, None] & bits > 0
        last = self.weight * np.maximum((holds @ self.length)[:, None] - self.due, 0) ** 1.5
        best = np.where(sets == 0, 0, np.inf)
        for size in range(1, len(bits) + 1):
            own = sets[holds.sum(1) == size]
            best[own] = np.where(holds[own], best[own[:, None] ^ bits] + last[own], np.inf).min(1)
        return float(best[-1])


class Assignment(NamedTuple):
    flow: np.ndarray
    distance: np.ndarray

    @staticmethod
    def drawn(kind: str, count: int, seed: int) -> "Assignment":
        """Like QAPLIB's nug (grid), tai-a (uniform) and tai-b (clustered) instances."""
        random, shape = np.random.default_rng(seed), (count, count)
        if kind == "grid":
            places = np.column_stack(np.divmod(np.arange(count), 6))
            flow = random.choice([0, 0, 0, 0, 1, 2, 2, 3, 4, 5, 5, 10], shape)
            distance = abs(places[:, None] - places).sum(2)
        elif kind == "uniform":
            flow, distance = random.integers(0, 100, (2, *shape))
        else:
            places = random.uniform(0, 1000, (5, 2))[random.integers(0, 5, count)]
            places += random.normal(0, 40, (count, 2))
            flow = np.floor(10 ** random.uniform(-4, 4, shape))
            distance = np.linalg.norm(places[:, None] - places, axis=2).round()
        return Assignment(*(1.0 * (np.triu(a, 1) + np.triu(a, 1).T) for a in (flow, distance)))

    def cost(self, p: Any, xp: Any = jnp) -> Any:
        if xp is np:  # for a batch
            return np.sum(self.flow * self.distance[p[..., :, None], p[..., None, :]], (-2, -1))
        return jnp.sum(self.flow * jnp.asarray(self.distance)[p][:, p])

    def best_known(self, walkers: int = 32, steps: int = 20_000) -> float:
        """By the robust tabu search of Taillard (1991), with exact differences for all swaps."""
        random, flow, n, w = np.random.default_rng(0), self.flow, len(self.flow), np.arange(walkers)
        p, best = random.permuted(np.tile(np.arange(n), (walkers, 1)), axis=1), np.inf
        until = np.zeros((walkers, n, n))  # when a unit may take again the place that another has
        for step in range(1, steps):
            distance = self.distance[p[:, :, None], p[:, None]]
            mixed = flow @ distance
            own = mixed.diagonal(0, 1, 2)
            half = mixed - own[:, :, None] + flow * distance
            change, cost = 2 * (half + half.swapaxes(1, 2)), own.sum(1)
            best, age = min(best, cost.min()), step - np.minimum(until, until.swapaxes(1, 2))
            is_tabu = (age <= 0) & (cost[:, None, None] + change >= best) | np.eye(n, dtype=bool)
            change = np.where(is_tabu, np.inf, np.where(age > 3 * n * n, change - 1e12, change))
            i, j = np.divmod(change.reshape(walkers, -1).argmin(1), n)
            p[w, i], p[w, j] = p[w, j], p[w, i]
            until[w, :, i], until[w, :, j] = until[w, :, j], until[w, :, i]
            until[w, i, j], until[w, j, i] = step + random.uniform(0.3, 1.1, (2, walkers)) * n
        return float(best)


class Tour(NamedTuple):
    distance: np.ndarray

    @staticmethod
    def drawn(count: int, seed: int) -> "Tour":
        places = np.random.default_rng(seed).uniform(0, 100, (count, 2))
        return Tour(np.linalg.norm(places[:, None] - places, axis=2))

    def cost(self, order: Any, xp: Any = jnp) -> Any:
        return xp.sum(xp.asarray(self.distance)[order, xp.roll(order, 1, -1)], -1)

    def optimum(self) -> float:
        """By a MILP over the edges, with subtours cut off as they appear."""
        n = len(self.distance)
        a, b = np.triu_indices(n, 1)
        rows = [LinearConstraint([(a == i) | (b == i) for i in range(n)], 2, 2)]
        while True:
            found = milp(
                self.distance[a, b],
                integrality=1,
                bounds=(0, 1),
                constraints=rows,
                options={"mip_rel_gap": 0},
            )
            used = found.x > 0.5
            parts, label = csgraph.connected_components(
                coo_array((found.x[used], (a[used], b[used])), (n, n))
            )
            if parts == 1:
                return float(found.fun)
            rows += [LinearConstraint((label[a] == k) != (label[b] == k), 2) for k in range(parts)]


def problem_of(instance: Jobs | Assignment | Tour) -> jm.Problem:
    return jm.Problem(instance.cost, jm.Permutation(len(instance[0])))
