"""What `solve` asks of a running search on the host."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxminlp._kernels.compile import Clock
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score
from jaxminlp._presolve.scaling import Scales

DEFAULT_GAP = 1e-5


def gap_between(fun: float, bound: float, least_size: float) -> float:
    """Relative to the objective as minimised, or to ``least_size`` if that is larger."""
    return float(max(fun - bound, 0) / max(abs(fun), least_size)) if abs(fun) < np.inf else np.inf


class Setting(NamedTuple):
    """What a search starts from."""

    flat: Flat
    seed: int
    starts: np.ndarray  # (START_ROWS, n), best first; NaN where nothing is given
    best: np.ndarray  # (n,) the incumbent so far
    best_score: Score
    clock: Clock
    wants_optima: bool  # the user asked for several solutions
    check: Callable[[np.ndarray], Any]  # the solution checker: a point's true `.x` and `.score`
    scales: Scales  # of which the objective's sets the floor of the gap
    island: int = 0
    islands: int = 1  # among which a `Divided` search divides its proof
    gap: float = DEFAULT_GAP  # at or below which an incumbent is optimal


class Allowance(NamedTuple):
    """Where the next chunk must stop. Only ``cutoff`` may steer the search."""

    evaluations: float  # the search's own count; it may be passed by one step
    target: float  # for the objective as minimised
    seconds: float  # how long the chunk should take at most
    cutoff: float  # only optima below this are still wanted
    work: float = np.inf  # like `evaluations`, for a search that estimates its work


class Progress(NamedTuple):
    """What a chunk found. Points are in index coordinates."""

    evaluations: float  # the search's count so far
    improvements: Sequence[tuple[np.ndarray, float]] = ()  # each with the count when it was found
    optima: Sequence[np.ndarray] = ()  # local optima, if they are wanted
    stalled: bool = False  # it has nothing left to try but a restart, which the next chunk makes
    exhausted: bool = False  # nothing is left to search; only the bound tells what that proves
    bound: float = -np.inf  # proved lower bound on the objective as minimised
    in_step: bool = True  # false between the counts at which islands or finishes gather findings
    work: float = 0.0  # estimated microseconds so far, if it estimates them


class Search(Protocol):
    """A search whose path depends on the setting alone, never on where its chunks end."""

    def advance(self, allowance: Allowance) -> Progress: ...

    def adopt(self, points: np.ndarray) -> None:
        """Take in (k, n) migrants from other islands, best first."""
        return  # a search that is never an island gets none

    def unreported_optima(self) -> Sequence[np.ndarray]:
        """Local optima that a run cut short here has not yet reported."""

    def stop(self) -> None:
        """End whatever it does in other threads."""
        return  # most do nothing between their chunks

    def snapshot(self) -> dict[str, np.ndarray]:
        """The whole inner state, as plain arrays."""

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Go on from a `snapshot`; raise ValueError, changing nothing, if it does not fit."""


class Part(NamedTuple):
    """An island's part of a proof. A bound covers its points; it is -inf if it proves nothing."""

    cutoff: float  # the least bound that leaves nothing worth finding
    enumeration_bound: float
    tree_bound: float
    open_nodes: int
    nodes: Sequence[np.ndarray]  # further ones, which it gives away; each begins with its bound


class Handover(NamedTuple):
    """What an island is told to do with its part of the tree."""

    nodes: Sequence[np.ndarray] = ()  # to take
    surplus: float = 0.0  # the share of its open nodes to give away after the next round
    is_new_tree: bool = False  # all parts of the last one have been searched through


class Divided(ABC):
    """A search whose islands share one proof. Its `Progress` tells only what it proves alone."""

    @abstractmethod
    def give(self) -> Part | None:
        """None once it has left the others, to search everything by itself."""

    @abstractmethod
    def take(self, handover: Handover) -> None: ...


def seed_words(seed: int, stream: int = 0) -> np.ndarray:
    """Key data for `key_of`, made without compiling anything."""
    return np.random.SeedSequence([seed, stream]).generate_state(2, np.uint32)


def key_of(words: Any) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def to_arrays(tree: Any, prefix: str) -> dict[str, np.ndarray]:
    return {f"{prefix}{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(tree))}


def from_arrays(like: Any, arrays: dict[str, np.ndarray], prefix: str) -> Any:
    """The inverse of `to_arrays`, for a tree with the shapes and types of ``like``."""
    wanted, structure = jax.tree.flatten(like)
    leaves = [arrays.get(f"{prefix}{i}") for i in range(len(wanted) + 1)]
    found = [None if leaf is None else (leaf.shape, leaf.dtype) for leaf in leaves]
    if found != [*((leaf.shape, leaf.dtype) for leaf in wanted), None]:
        raise ValueError(f"The saved state {prefix!r} does not fit this search.")
    return structure.unflatten(leaves[:-1])


class Pace:
    """How many steps fit in a chunk, from the speed of the chunks before."""

    def __init__(self, first: int = 1) -> None:
        self._first, self._steps = first, 0
        self._seconds = 0.0

    def steps(self, seconds: float) -> int:
        if self._steps == 0:
            return self._first
        fitting = seconds * self._steps / max(self._seconds, 1e-6)
        return int(np.clip(fitting, 1, min(16 * self._steps, 2**30)))

    def observe(self, steps: int, seconds: float) -> None:
        self._steps, self._seconds = self._steps // 2 + steps, self._seconds / 2 + seconds
