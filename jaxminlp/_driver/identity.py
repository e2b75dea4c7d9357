"""What tells one problem from another, in any process and under any release of JAX."""

import hashlib
from typing import Any

import numpy as np

from jaxminlp._driver.judge import Judge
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
        "black boxes": digest([call.box.name for call in calls_in(flat.trace)]),
    }
    limits = np.concatenate([flat.row_lower, flat.row_upper])
    return {"digests": digests, "limits": limits, "probes": _probes(judge)}


def difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str | None:
    """The part in which two identities differ, if any."""
    for part, value in theirs["digests"].items():
        if ours["digests"][part] != value:
            return part
    for part, name in (("limits", "constraints"), ("probes", "functions")):
        if not np.allclose(ours[part], theirs[part], rtol=1e-7, atol=1e-10, equal_nan=True):
            return name
    return None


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
