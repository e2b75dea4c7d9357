"""An island's part of a divided tree: the tree stage, with open nodes that come and go."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._kernels.machine import Machine
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.stage import Shared
from jaxminlp._methods.hybrid.tree.nodes import Nodes
from jaxminlp._methods.hybrid.tree.stage import Tree
from jaxminlp._methods.hybrid.tree.state import TreeModel, TreeState
from jaxminlp._methods.hybrid.turn import Order, Turn
from jaxminlp._methods.search import Handover
from jaxminlp._methods.steps import Report
from jaxminlp._model.arrays import Array
from jaxminlp._presolve.space import padded
from jaxminlp._tree import pool as pools


@dataclass(frozen=True)
class _WithoutRestarts:
    """The tree stage, but it takes no new root when its nodes run out: others may have more."""

    tree: Tree

    @property
    def lanes(self) -> int:
        return self.tree.lanes

    def advance(
        self, model: TreeModel, state: TreeState, shared: Shared, key: Array
    ) -> tuple[TreeState, Report]:
        state, report = self.tree.advance(model, state, shared, key)
        state = state._replace(has_root=state.has_root | report.finished)
        return state, report._replace(finished=np.False_)


class _Trade(NamedTuple):
    """What happens to the pool before a turn."""

    nodes: Array  # (lanes, k) packed; these arrive
    bounds: Array  # infinite where there is no node
    wanted: Array  # how many are to leave
    is_new_tree: Array
    takes_root: Array


@dataclass(frozen=True)
class _TradeAndTurn:
    """Implements `Kernel`. It adds to a turn's outputs the nodes that left, and those open."""

    tree: Tree

    def __call__(self, model: Any, state: TreeState, inputs: tuple[Order, _Trade]) -> Any:
        order, trade = inputs
        pool = state.pool._replace(lost=jnp.where(trade.is_new_tree, jnp.inf, state.pool.lost))
        pool = pools.push(pool, trade.nodes, trade.bounds, trade.bounds < jnp.inf)
        pool, nodes, has_left = pools.pop(pool, np.arange(self.tree.lanes) < trade.wanted)
        state = state._replace(
            pool=pool,
            has_root=jnp.where(trade.is_new_tree, ~trade.takes_root, state.has_root),
            dropped_bound=jnp.where(trade.is_new_tree, jnp.inf, state.dropped_bound),
        )
        stage: Any = _WithoutRestarts(self.tree)
        state, outputs = Turn(stage, pauses=True)(model, state, order)
        count = jnp.sum(state.pool.priority < jnp.inf) + jnp.sum(state.workers.holds_tree_node)
        bounds = jnp.where(has_left, Nodes.unpacked(nodes).bound, jnp.inf)
        return state, (outputs, nodes, bounds, count + ~state.has_root)


class Holdings(NamedTuple):
    """What the host knows of an island's part."""

    open_nodes: np.ndarray
    bound: np.ndarray  # as of the last step, and of the nodes that came since
    surplus: np.ndarray  # as in `Handover`

    @classmethod
    def at_start(cls, takes_root: bool) -> "Holdings":
        return cls(*np.array([takes_root, -np.inf if takes_root else np.inf, 0], float))


class TreePart:
    """Implements `Machine` once it has been started. The first island takes each tree's root."""

    def __init__(self, tree: Tree, is_first: bool) -> None:
        self._tree, self._is_first = tree, np.bool_(is_first)
        self.holdings = Holdings.at_start(is_first)

    def start(
        self, machine: Callable[..., Machine], model: Any, state: TreeState, order: Order
    ) -> "TreePart":
        if not self._is_first and not state.has_root:
            dropped_bound = np.full_like(state.dropped_bound, np.inf)
            state = state._replace(has_root=np.True_, dropped_bound=dropped_bound)
        rows = np.zeros_like(state.pool.nodes[: self._tree.lanes])
        self._none = _Trade(rows, rows[:, 0] + np.inf, np.int32(0), np.False_, self._is_first)
        self._no_steps = order._replace(work=np.full_like(order.work, -np.inf))
        self._machine = machine(_TradeAndTurn(self._tree), model, state, (order, self._none))
        return self

    @property
    def state(self) -> Any:
        return self._machine.state

    def __call__(self, inputs: Order) -> Any:
        (shared, optima), *_, count = self._machine((inputs, self._none))
        self._note(open_nodes=count, bound=shared.best.bound)
        return shared, optima

    def give(self) -> list[np.ndarray]:
        """The best of the nodes that it has too many, each as its bound and then its fields."""
        lanes, (count, _, surplus) = self._tree.lanes, self.holdings
        wanted = min(surplus * count, count - max(1, tuning.KEPT_PER_LANE * lanes))
        wanted = int(min(wanted, tuning.MOST_GIVEN_PER_LANE * lanes))
        self._note(surplus=0)
        batches = (np.int32(wanted - done) for done in range(0, wanted, lanes))
        return [node for batch in batches for node in self._trade(wanted=batch)]

    def take(self, handover: Handover, *, is_started: bool) -> None:
        if handover.is_new_tree:
            if is_started:
                self._trade(is_new_tree=np.True_)
            self.holdings = Holdings.at_start(bool(self._is_first))
        self._note(surplus=handover.surplus)
        lanes = self._tree.lanes
        for first in range(0, len(handover.nodes), lanes):
            rows = np.array(handover.nodes[first : first + lanes])
            self._trade(nodes=padded(rows[:, 1:], lanes), bounds=padded(rows[:, 0], lanes, np.inf))
            self._note(bound=min(self.holdings.bound, rows[:, 0].min()))

    def _trade(self, **trade: Any) -> Sequence[np.ndarray]:
        _, nodes, bounds, count = self._machine((self._no_steps, self._none._replace(**trade)))
        self._note(open_nodes=count)
        return list(np.column_stack([bounds, nodes])[bounds < np.inf])

    def _note(self, **numbers: Any) -> None:
        self.holdings = self.holdings._replace(
            **{k: np.array(v, float) for k, v in numbers.items()}
        )
