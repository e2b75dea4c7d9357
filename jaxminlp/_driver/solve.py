"""`solve`: drive a search from the host, and decide when it stops."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxminlp._compile import Clock
from jaxminlp._driver.ledger import UNBOUNDED, Ledger
from jaxminlp._driver.result import Result, Stop
from jaxminlp._methods.base import Method
from jaxminlp._methods.options import require_count, require_within
from jaxminlp._methods.registry import method_of
from jaxminlp._methods.search import Allowance, Search, Setting
from jaxminlp._model.arrays import under_transformation
from jaxminlp._model.problem import Problem, flatten
from jaxminlp._model.starts import starts_of

_CHUNK_SECONDS = 0.2


class _Limits(NamedTuple):
    seconds: float
    evaluations: float
    target: float  # for the objective as minimised


def solve(
    problem: Problem,
    method: Method | str | None = None,
    *,
    seed: int = 0,
    x0: Any = None,
    time_limit: float | None = None,
    max_evaluations: float | None = None,
    target: float | None = None,
    tolerance: Any = 1e-6,
    solutions: int = 1,
    distinct: Callable[[Any], Any] | None = None,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    checkpoint: Any = None,
    devices: Any = None,
) -> Result:
    """Search for the global optimum of a problem, in float64.

    With no limit the run stops when the search has stalled. With one it goes on until that
    limit, the target or a proof.

    Args:
        problem: the model.
        method: a method or its name; the hybrid by default.
        seed: the same seed, machine and ``max_evaluations`` give the same result.
        x0: a point, a partial point, an earlier answer, or a list of these.
        time_limit: seconds of search; compilation is timed apart.
        max_evaluations: points at which the model may be used; one step may pass it.
        target: stop once a feasible point is at least this good.
        tolerance: the violation allowed, as one number or as numbers by constraint name.
        solutions: how many distinct local optima to keep.
        distinct: maps ``x`` to a key; the best solution for each key is kept.
        progress: show progress on standard error; by default, in a terminal or notebook.
        callback: gets the result so far between chunks, and stops the run by returning true.
        checkpoint: a file to save the run in, and to resume from if it exists.
        devices: the JAX devices to spread the search over.
    """
    if under_transformation():
        raise TypeError(
            "jm.solve was called under a JAX transformation, but it uses the clock and the host. "
            "Use jm.run(problem, key), which works under jit, vmap, scan and grad."
        )
    chosen = method_of(method)
    _check_options(seed, time_limit, max_evaluations, target, solutions, distinct, callback)
    clock = Clock()
    with jax.enable_x64(True):
        with clock.compiling():
            flat = flatten(problem, tolerance)
        chosen._check(flat)
        ledger = Ledger(flat, clock, starts_of(flat, x0), solutions, distinct)
        best = ledger.best
        setting = Setting(flat, int(seed), ledger.starts, best.x, best.score, clock, solutions > 1)
        limits = _Limits(
            np.inf if time_limit is None else float(time_limit),
            np.inf if max_evaluations is None else float(max_evaluations),
            -np.inf if target is None else flat.trace.sign * float(target),
        )
        search = chosen._search(setting)
        stop = _drive(search, ledger, limits, callback)
        ledger.gallery.offer(search.unreported_optima())
        return ledger.result(stop)


def _drive(
    search: Search, ledger: Ledger, limits: _Limits, callback: Callable[[Result], Any] | None
) -> Stop:
    stalled = False
    while (stop := _reason_to_stop(ledger, limits, stalled)) is None:
        allowance = Allowance(
            evaluations=limits.evaluations - ledger.start_evaluations,
            target=max(limits.target, UNBOUNDED),
            seconds=min(_CHUNK_SECONDS, (limits.seconds - ledger.clock.search_seconds) / 2),
            cutoff=ledger.gallery.cutoff,
        )
        progress = search.advance(allowance)
        ledger.enter(progress)
        stalled = progress.stalled
        if callback is not None and callback(ledger.result(None)):
            return Stop.INTERRUPTED
    return stop


def _reason_to_stop(ledger: Ledger, limits: _Limits, stalled: bool) -> Stop | None:
    reasons = {
        Stop.TARGET: limits.target > -np.inf and ledger.reaches(limits.target),
        Stop.EXHAUSTED: ledger.exhausted or ledger.reaches(UNBOUNDED),
        Stop.EVALUATION_LIMIT: ledger.evaluations >= limits.evaluations,
        Stop.TIME_LIMIT: ledger.clock.search_seconds >= limits.seconds,
        Stop.STALLED: stalled and limits.seconds == limits.evaluations == np.inf,
    }
    return next((stop for stop, holds in reasons.items() if holds), None)


def _check_options(
    seed: Any, time_limit: Any, max_evaluations: Any, target: Any, solutions: Any, *hooks: Any
) -> None:
    require_count("seed", seed, least=0)
    require_count("solutions", solutions)
    for name, limit in {"time_limit": time_limit, "max_evaluations": max_evaluations}.items():
        if limit is not None:
            require_within(name, limit, 0, closed=True)
    if target is not None:
        require_within("target", target, -np.inf, closed=True)
    for name, hook in zip(("distinct", "callback"), hooks, strict=True):
        if hook is not None and not callable(hook):
            raise TypeError(f"{name} is {hook!r}, but must be a function of one argument.")
