"""`solve`: check the options, and put together the parts of a run on the host."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import jax
import numpy as np

from jaxminlp._driver.checkpoint import Checkpoint
from jaxminlp._driver.drive import Drive
from jaxminlp._driver.gallery import Gallery
from jaxminlp._driver.identity import digest, identity_of
from jaxminlp._driver.interrupts import Interrupts, WatchedClock
from jaxminlp._driver.ledger import Ledger
from jaxminlp._driver.limits import Limits
from jaxminlp._driver.opening import Opening
from jaxminlp._driver.plan import Plan
from jaxminlp._driver.progress import Display
from jaxminlp._driver.result import Result
from jaxminlp._driver.team import Team
from jaxminlp._methods.base import Method
from jaxminlp._methods.registry import method_of
from jaxminlp._model.arrays import under_transformation
from jaxminlp._model.precision import fresh_constants
from jaxminlp._model.problem import Problem
from jaxminlp._options import require_count, require_within, with_known_options


@with_known_options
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
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
    precision: str = "float64",
) -> Result:
    """Search for the global optimum of a problem, in float64.

    With no limit the run stops when the search has stalled. With one it goes on until that
    limit, the target or a proof. Ctrl-C or SIGTERM returns the best point so far.

    Args:
        problem: the model.
        method: a method or its name; the hybrid by default.
        seed: the same seed, machine and ``max_evaluations`` give the same result.
        x0: a point, a partial point, an earlier answer, or a list of these.
        time_limit: seconds of search; compilation is timed apart.
        max_evaluations: points at which the model may be used; one step may pass it, unless the
            model has a black box.
        target: stop once a feasible point is at least this good.
        tolerance: the violation allowed, as one number or as numbers by constraint name.
        solutions: how many distinct local optima to keep.
        distinct: maps ``x`` to a key; the best solution for each key is kept.
        progress: show progress on standard error; by default, in a terminal or notebook.
        callback: gets the result so far between chunks, and stops the run by returning true.
        checkpoint: a file to save the run in, and to resume from if it exists.
        devices: the JAX devices to search on, an island each: a list, a Mesh, a count or "all".
        precision: with ``"float32"``, search in that and finish the best points in float64.
    """
    if under_transformation():
        raise TypeError(
            "jm.solve was called under a JAX transformation, but it uses the clock and the host. "
            "Use jm.run(problem, key), which works under jit, vmap, scan and grad."
        )
    _check_options(seed, solutions, progress, distinct=distinct, callback=callback)
    limits = _limits(time_limit, max_evaluations, target)
    clock, interrupts = WatchedClock(), Interrupts()
    team = Team(devices, clock)
    plan = Plan(method_of(method), int(seed), int(solutions), precision, team)
    team.any([False])  # no process reads a checkpoint that an earlier call is still writing
    file = None if checkpoint is None else Checkpoint(checkpoint, writer=team.leads)
    display = Display(progress if team.leads else False, clock, limits)
    with ExitStack() as stack:
        stack.callback(display.close, None, None)
        stack.enter_context(fresh_constants())
        stack.enter_context(jax.enable_x64(True))
        stack.enter_context(interrupts.caught())
        if team.devices:
            stack.enter_context(jax.default_device(team.devices[team.local[0]]))
        clock.while_compiling = lambda: display.show("compiling", None)
        clock.while_compiling()
        known = [] if file is None else file.box_returns
        opening = Opening(problem, x0, tolerance, plan, limits.evaluations, clock)
        judge, starts = opening.judge_and_starts(known, interrupts)
        ledger = Ledger(judge, Gallery(judge, solutions, distinct), is_exact=precision == "float64")
        if file is None:
            ledger.set_out(starts)
        else:
            file.open(ledger, starts, plan.recipe)
        if team.is_spread:
            _check_agreement(ledger, plan, limits, file)
        drive = Drive(
            ledger=ledger,
            new_search=lambda: plan.search(problem, ledger),
            limits=limits,
            team=team,
            interrupts=interrupts,
            display=display,
            callback=callback,
            checkpoint=file,
        )
        clock.while_compiling = drive.while_compiling
        return drive.run()


def _check_options(seed: Any, solutions: Any, progress: Any, **hooks: Any) -> None:
    require_count("seed", seed, least=0)
    require_count("solutions", solutions)
    if progress not in (None, True, False):
        raise TypeError(f"progress is {progress!r}. Use True, False, or None to decide by itself.")
    for name, hook in hooks.items():
        if hook is not None and not callable(hook):
            raise TypeError(f"{name} is {hook!r}, but must be a function of one argument.")


def _limits(time_limit: Any, max_evaluations: Any, target: Any) -> Limits:
    given = {"time_limit": time_limit, "max_evaluations": max_evaluations, "target": target}
    for name, limit in given.items():
        if limit is not None:
            require_within(name, limit, -np.inf if name == "target" else 0, closed=True)
    seconds, evaluations, goal = (None if v is None else float(v) for v in given.values())
    return Limits(seconds, evaluations and float(np.floor(evaluations)), goal)


def _check_agreement(ledger: Ledger, plan: Plan, limits: Limits, file: Checkpoint | None) -> None:
    parts = {
        "problems": digest(identity_of(ledger.judge)["digests"]),
        "options": digest(plan.recipe, limits.evaluations, limits.target, ledger.gallery.size),
        "starts or checkpoints": digest(file is None, ledger.evaluations, ledger.origin.starts),
    }
    for name, value in parts.items():
        if not plan.team.all_hold(value):
            raise ValueError(
                f"The processes were given different {name}. Make the same call on each, with "
                "any checkpoint in a folder that they all share."
            )
