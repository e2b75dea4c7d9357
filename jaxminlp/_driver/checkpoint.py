"""A run in one file: the run state, which every later release reads, and the search's snapshot."""

import hashlib
import time
from typing import Any

import numpy as np

from jaxminlp._driver import archive
from jaxminlp._driver.checker import CheckedPoint, SolutionChecker
from jaxminlp._driver.report import warn
from jaxminlp._driver.state import Improvement, Origin, RunState
from jaxminlp._model.flat import Flat
from jaxminlp._presolve.scaling import Scales
from jaxminlp._version import __version__

SAVE_SECONDS = 5.0
# Raise this when a fault in a proof is mended: older files then keep their points, but lose
# their proofs and their snapshots, in which a tree may have been pruned wrongly.
SEARCH_REVISION = 2
_KIND = "checkpoint"
_PROBES = 6  # points at which two models must agree to be one
_DIGITS, _NOISE = 1e-7, 1e-4  # how closely: relatively, and near zero as a share of a tolerance
_PLAIN_FIELDS = ("evaluations", "bound", "exhausted", "stalled", "in_step", "unbounded")


class Checkpoint:
    """The file at ``path``, read at once if it exists. Only one process of a run writes it.

    Its keys belong to the format: ``recipe`` is what decides the search's path, ``ledger`` the run
    state, and ``gallery`` the solution pool.
    """

    def __init__(self, path: Any, *, is_writer: bool) -> None:
        try:  # before anything is spent, and on every process, so that none waits for another
            self.path, self._is_writer = archive.path_of(path, _KIND), is_writer
            archive.require_writable(self.path)
        except OSError as error:
            raise unwritable(path, error) from error
        self._saved: Any = None
        self.snapshot: dict[str, np.ndarray] = {}
        self._pool: list[CheckedPoint] = []
        self._header: dict[str, Any] = {}
        self._saved_at, self._warned = time.monotonic(), False
        if self.path.exists():
            self._saved, self.snapshot = archive.read(self.path, _KIND)
            if not isinstance(self._saved, dict):
                raise archive.damaged(self.path, _KIND)
        # What the black boxes were found to return, so that no call is spent to learn it again.
        self.box_returns: list[tuple[str, Any]] = (self._saved or {}).get("box_returns", [])

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= SAVE_SECONDS

    def open(self, state: RunState, starts: np.ndarray, options: str) -> None:
        """Fill an empty run state from the file, or else from the (k, n) starts."""
        identity, recipe = identity_of(state.check), repr((__version__, SEARCH_REVISION, options))
        self._header = {"problem": identity, "starts": digest(starts), "recipe": recipe}
        if self._saved is None:
            state.begin(starts)
        elif changed := self._restore(state):
            is_given = "starts" in changed and not np.isnan(starts).all()
            self.begin_again(state, starts if is_given else starts[:0])

    def _restore(self, state: RunState) -> list[str]:
        """Fill the run state, and name the entries of the header that the file does not share."""
        try:
            ours, theirs = self._header["problem"], self._saved["problem"]
            if (differing := _difference(ours, theirs, state)) is None:
                _fill(state, self._saved["ledger"])
                self.keep(state, self.snapshot)
                if ours["boxes"] != theirs["boxes"]:  # edited, perhaps to no effect
                    now, then = state.check(state.best.x), state.best
                    if not _agree([now.fun, *now.rows], [then.fun, *then.rows], state):
                        differing = "functions"
            changed = [k for k in ("starts", "recipe") if self._saved[k] != self._header[k]]
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise archive.damaged(self.path, _KIND) from error
        if differing is not None:
            raise ValueError(
                f"The checkpoint {self.path} belongs to another problem: the {differing} differ. "
                "It was left untouched. Give another path, or remove the file to start afresh."
            )
        return changed

    def keep(self, state: RunState, snapshot: dict[str, np.ndarray]) -> None:
        """Keep a snapshot of the search, with the pool whose cutoff steered it at the time.

        The rest of the run state may be saved later: a resumed search finds those points again.
        """
        self.snapshot, self._pool = snapshot, state.pool.members

    def begin_again(self, state: RunState, starts: np.ndarray) -> None:
        """Give up the snapshot, and begin a new search from the good points and these starts."""
        warn(
            f"The checkpoint {self.path} was written with other options or by another release, so "
            "a new search goes on from its best points."
        )
        # A black box's evaluations are too dear to lose, and hold for any search.
        kept = {} if state.cache is None else state.cache.load(self.snapshot)
        state.begin(starts)
        self.keep(state, kept)

    def save(self, state: RunState, *, is_first: bool = False) -> None:
        """Write the file. Once the search has begun, a failure must not end it."""
        self._saved_at = time.monotonic()
        if not self._is_writer:
            return
        returns = [] if state.cache is None else state.cache.box_returns()
        content = {**self._header, "ledger": _stored(state, self._pool), "box_returns": returns}
        try:
            if is_first:
                archive.remove_drafts(self.path)
            archive.write(self.path, _KIND, content, self.snapshot)
        except OSError as error:
            if is_first:
                raise unwritable(self.path, error) from error
            if not self._warned:
                warn(
                    f"Cannot write the checkpoint {self.path}: {error.strerror}. The run goes on "
                    "and tries again; an earlier file is kept."
                )
            self._warned = True


def unwritable(path: Any, error: OSError) -> ValueError:
    return ValueError(
        f"Cannot write the checkpoint {path}: {error.strerror}. Give a file that you may replace, "
        "in a folder that exists and has room."
    )


def _stored(state: RunState, pool: list[CheckedPoint]) -> dict[str, Any]:
    def stored(point: CheckedPoint) -> Any:
        return {"x": point.x, "fun": point.fun, "rows": point.rows, "shared": point.shared}

    return {
        "best": stored(state.best),
        "gallery": list(map(stored, pool)),
        "unreported": list(map(stored, state.pool.including(state.unreported))),
        "history": np.array(state.history),
        "bounds": np.array(state.bounds),
        "origin": state.origin._replace(best=stored(state.origin.best)),
        "scales": state.scales,
        "seconds": [state.clock.search_seconds, state.clock.compile_seconds],
        "failures": [state.failures, "" if state.cache is None else state.cache.first_failure],
        **{name: getattr(state, name) for name in _PLAIN_FIELDS},
    }


def _fill(state: RunState, saved: dict[str, Any]) -> None:
    def checked(point: Any) -> CheckedPoint:
        return state.check(point["x"]) if state.cache is None else state.check.scored(**point)

    state.best = checked(saved["best"])
    state.pool.members = state.pool.including(map(checked, saved["gallery"]))
    state.unreported = list(map(checked, saved["unreported"]))
    state.history = [Improvement(*row) for row in saved["history"]]
    # The probes cannot see every edit of a model, and the incumbent must be what it is today.
    fun, excess = state.best.score
    state.history[-1] = state.history[-1]._replace(ranked_fun=fun, excess=excess)
    origin = Origin(*saved["origin"])
    state.origin = origin._replace(best=checked(origin.best))
    state.bounds = list(map(tuple, saved.get("bounds", ())))
    state.scales = Scales(*saved["scales"]) if saved.get("scales") else None
    state.clock.add(*saved["seconds"])
    for name in _PLAIN_FIELDS:
        setattr(state, name, ({"unbounded": False} | saved)[name])
    if state.cache is not None:
        state.cache.failures, state.cache.first_failure = saved["failures"]
        if state.exhausted and not state.failures:  # for which earlier files hold no bound
            state.bound = state.best.fun if state.best.score.feasible else np.inf


def identity_of(check: SolutionChecker) -> dict[str, Any]:
    """What tells one problem from another, in any process and under any release of JAX.

    Values change in their last digits with the compiler and the machine, so they are kept whole.
    """
    flat = check.flat
    digests = digests_of(flat)
    limits = np.concatenate([flat.row_lower, flat.row_upper])
    if check.cache is not None:  # a black box is called only within the budget
        boxes = [call.box.signature for call in check.cache.calls]
        return {"digests": digests, "boxes": boxes, "limits": limits, "probes": np.zeros(0)}
    probes = np.array([[p.fun, *p.rows] for p in map(check, probes_of(flat))])
    return {"digests": digests, "boxes": [], "limits": limits, "probes": probes}


def probes_of(flat: Flat) -> np.ndarray:
    lower, upper = flat.finite_box(1.0)
    # A formula, since NumPy does not promise that a random stream outlives a release.
    steps = np.sqrt(np.arange(flat.size) + 1.5) * (5**0.5 - 1) / 2
    return lower + np.outer(np.arange(1, _PROBES + 1), steps) % 1 * (upper - lower)


def digests_of(flat: Flat) -> dict[str, str]:
    tables = [[b.values, b.catalogue] for b in flat.layout.blocks]
    return {
        "variables": digest(flat.layout.names, flat.discrete, flat.layout.categorical, tables),
        "bounds": digest(flat.lower, flat.upper),
        "constraints": digest(flat.trace.rows.names),
        "params": digest(flat.data),
        "senses": digest(flat.trace.sign),
        "tolerances": digest(flat.tolerance),
    }


def _difference(ours: dict[str, Any], theirs: dict[str, Any], state: RunState) -> str | None:
    """The part in which two identities differ, if any."""
    for part, value in theirs["digests"].items():
        if ours["digests"][part] != value:
            return part
    noise = np.tile(_NOISE * state.flat.tolerance, 2)
    if not np.allclose(ours["limits"], theirs["limits"], _DIGITS, noise, equal_nan=True):
        return "constraints"
    return None if _agree(ours["probes"], theirs["probes"], state) else "functions"


def _agree(ours: Any, theirs: Any, state: RunState) -> bool:
    """Whether two tables of the objective and the rows differ by rounding at most."""
    if np.shape(ours) != np.shape(theirs) or not np.size(ours):
        return np.shape(ours) == np.shape(theirs)
    noise = _NOISE * np.append(1e-6 * state.objective_size, state.flat.tolerance)
    return np.allclose(ours, theirs, _DIGITS, noise, equal_nan=True)


def digest(*parts: Any) -> str:
    return hashlib.sha256(b"".join(map(_bytes_of, parts))).hexdigest()[:16]


def _bytes_of(part: Any) -> bytes:
    if isinstance(part, dict):
        part = sorted(part.items())
    if isinstance(part, list | tuple):
        return b"[" + b",".join(map(_bytes_of, part)) + b"]"
    if part is None or isinstance(part, str):
        return repr(part).encode()
    return (np.asarray(part, "<f8") + 0.0).tobytes()
