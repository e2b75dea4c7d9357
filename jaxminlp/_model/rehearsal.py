"""Learn what a model's black boxes return, by running it once on concrete values."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.black_box import OUT_OF_REACH, BlackBox, UnknownReturnsError, stand_in
from jaxminlp._model.tracing import Model


class Rehearsal(NamedTuple):
    """A run at one point, kept so that it counts as an evaluation and is not made again."""

    x: np.ndarray  # index coordinates
    answers: list[Any]  # of the calls, in order; a call that failed ends them with its error


def rehearse(model: Model, params: Any, points: Iterable[np.ndarray]) -> list[Rehearsal]:
    """Run the model at one point after another, until every black box has answered."""
    rehearsals = []
    for x in points:
        rehearsals.append(Rehearsal(x, _answers_at(model, params, x)))
        error = rehearsals[-1].answers[-1]
        if not isinstance(error, Exception):
            return rehearsals
    raise ValueError(
        f"A black box failed at all {len(rehearsals)} points tried, the last time with {error!r}. "
        "Correct it, or give an x0 at which it works."
    ) from error


def call_key(box: BlackBox, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Equal for two calls that must give the same answer."""
    leaves, structure = jax.tree.flatten(args)
    arrays = [np.asarray(leaf) for leaf in leaves]
    return box, structure, *((a.shape, a.dtype, a.tobytes()) for a in arrays)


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
