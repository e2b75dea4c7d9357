"""Learn what a model's black boxes return, which tracing needs, from as few calls as possible."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.black_box import tuning
from jaxminlp._methods.black_box.cache import FirstCall, call_key, key_of
from jaxminlp._methods.black_box.space import Space
from jaxminlp._model.black_box import OUT_OF_REACH, BlackBox, UnknownReturnsError, stand_in
from jaxminlp._model.flat import Flat
from jaxminlp._model.problem import Problem, flatten
from jaxminlp._model.starts import completed, distinct_starts
from jaxminlp._model.tracing import Model


def traced(problem: Problem, tolerance: Any, known: Sequence[tuple[str, Any]]) -> Flat | None:
    """The flat form; None if a black box must first be called, as its returns are not ``known``."""
    while True:
        try:
            return flatten(problem, tolerance)
        except TypeError as error:
            if not isinstance(error.__cause__, UnknownReturnsError):
                raise
            box = error.__cause__.box
        alike = [returns for signature, returns in known if signature == box.signature]
        if len(alike) != 1 and box is not problem._model.objective:
            return None
        box.learn(alike[0] if len(alike) == 1 else 0.0)


def make(problem: Problem, x0: Any, seed: int, budget: float) -> list[FirstCall]:
    """Run the model at its starts, then at random points, until its black boxes all answer."""
    bare = Problem(lambda _: 0.0, problem.variables)._model
    domain = flatten(Problem.tree_unflatten(bare, (None, problem._lower, problem._upper)))
    drawn = Space(domain, seed).sample(tuning.MOST_FIRST_CALLS)
    points = [*completed(domain, distinct_starts(domain, x0)), *drawn]
    calls = []
    for x in list({key_of(x): x for x in points}.values())[: int(min(budget, len(drawn)))]:
        calls.append(FirstCall(x, _answers_at(problem._model, problem.params, x)))
        if not isinstance(error := calls[-1].answers[-1], Exception):
            return calls
    raise ValueError(
        f"A black box failed at all {len(calls)} points tried, the last time with {error!r}. "
        "Correct it, or give an x0 at which it works."
    ) from error


def _answers_at(model: Model, params: Any, x: np.ndarray) -> list[Any]:
    answers: list[Any] = []
    seen: dict[Any, Any] = {}

    def recorded(box: BlackBox, args: tuple[Any, ...]) -> Any:
        key = call_key(box, args)
        try:
            if key not in seen:
                seen[key] = _answer(box, args)
        except Exception as error:
            answers.append(error)
            raise
        # Only a call that depends on the point is an equation of the trace.
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(args)):
            answers.append(seen[key])
        return jax.tree.map(jnp.asarray, seen[key])

    token = stand_in.set(recorded)
    try:
        _run(model, params, x)
    except UnknownReturnsError as error:
        raise TypeError(OUT_OF_REACH) from error
    except Exception:
        if not answers or not isinstance(answers[-1], Exception):
            raise
    finally:
        stand_in.reset(token)
    return answers


def _answer(box: BlackBox, args: tuple[Any, ...]) -> Any:
    token = stand_in.set(None)  # a black box may itself call one
    try:
        answer = box.answer(args)
    finally:
        stand_in.reset(token)
    if box.returns is None:
        box.learn(answer)
    return jax.tree.structure(box.returns).unflatten(box.leaves_of(answer))


def _run(model: Model, params: Any, x: np.ndarray) -> None:
    given = [model.layout.unflatten(model.layout.to_natural(x))] + [params] * (params is not None)
    arguments = jax.device_put(given)
    if model.shared is not None:
        arguments.append(model.shared(*jax.tree.map(lambda leaf: leaf, arguments)))
    for function in (model.objective, model.inequalities, model.equalities):
        if function is not None:
            function(*jax.tree.map(lambda leaf: leaf, arguments))
