"""What tells one problem from another, in any process and under any release of JAX."""

import hashlib
from typing import Any

import numpy as np

from jaxminlp._driver.judge import Judge, Verdict
from jaxminlp._model.black_box import calls_in

_PROBES = 6


def identity_of(judge: Judge) -> dict[str, Any]:
    """Digests of the declarations, and the model's values at a few points.

    Values change in their last digits with the compiler and the machine, so they are kept whole.
    """
    flat = judge.flat
    tables = [[b.values, b.catalogue] for b in flat.layout.blocks]
    digests = {
        "variables": digest(flat.layout.names, flat.discrete, flat.layout.categorical, tables),
        "bounds": digest(flat.lower, flat.upper),
        "constraints": digest(flat.trace.rows.names),
        "params": digest(flat.data),
        "senses": digest(flat.trace.sign),
        "tolerances": digest(flat.tolerance),
    }
    limits = np.concatenate([flat.row_lower, flat.row_upper])
    boxes = [call.box.signature for call in calls_in(flat.trace)]
    return {"digests": digests, "boxes": boxes, "limits": limits, "probes": _probes(judge)}


def difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str | None:
    """The part in which two identities differ, if any."""
    for part, value in theirs["digests"].items():
        if ours["digests"][part] != value:
            return part
    if not _are_close(ours["limits"], theirs["limits"]):
        return "constraints"
    return None if _are_close(ours["probes"], theirs["probes"]) else "functions"


def still_holds(judge: Judge, saved: Verdict) -> bool:
    """Whether a black box whose source has changed gives a saved point the same values."""
    now = judge(saved.x)
    return _are_close(np.append(now.fun, now.rows), np.append(saved.fun, saved.rows))


def _are_close(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-7, atol=1e-10, equal_nan=True)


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


def _probes(judge: Judge) -> np.ndarray:
    if judge.logbook is not None:  # a black box is called only within the budget
        return np.zeros(0)
    flat = judge.flat
    lower, upper = flat.finite_box(1.0)
    # A formula, since NumPy does not promise that a random stream outlives a release.
    steps = np.sqrt(np.arange(flat.size) + 1.5) * (5**0.5 - 1) / 2
    shares = np.outer(np.arange(1, _PROBES + 1), steps) % 1
    verdicts = [judge(lower + share * (upper - lower)) for share in shares]
    return np.array([[verdict.fun, *verdict.rows] for verdict in verdicts])
