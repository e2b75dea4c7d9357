"""Evaluate a model that has black boxes, in batches on the host, and remember every point.

The traced part of the model is compiled once, with the answers of the black boxes as inputs and
their arguments as outputs. It runs before each of them, and once more at the end.
"""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxminlp._kernels.compile import Clock
from jaxminlp._model.black_box import BlackBox, black_box_p, calls_in
from jaxminlp._model.flat import Flat
from jaxminlp._model.tracing import Trace

Arguments = tuple[Any, ...]


class FirstCall(NamedTuple):
    """A run of the model before it was traced, kept so that it counts and is not made again."""

    x: np.ndarray
    answers: list[Any]  # of the calls, in order; a call that failed ends them with its error


class Evaluated(NamedTuple):
    x: np.ndarray
    spent: int  # the count of evaluations, with this one
    shared: Any


class EvaluationCache:
    """Points are in index coordinates, and values are the objective as minimised, then the rows."""

    def __init__(self, flat: Flat, clock: Clock, first_calls: Sequence[FirstCall] = ()) -> None:
        self._flat, self.calls = flat, calls_in(flat.trace)
        self.batch_size = max(call.box.side_by_side for call in self.calls)
        self.known: dict[bytes, np.ndarray] = {}
        self.recent: dict[bytes, Evaluated] = {}  # the search clears it, as `shared` may be large
        self.spent = self.failures = 0
        self.first_failure = self.breakdown = ""
        self.halted = False  # by Ctrl-C or a broken executor, in the midst of a batch
        self.is_waiting = False  # for the user's function
        self._spare = 0.0
        args = (np.zeros((self.batch_size, flat.size)), self._blank_answers(), flat.data)
        staged = jax.vmap(functools.partial(_staged, flat.trace), (0, 0, None))
        self._stage = clock.executable(flat.trace.executables, "staged", staged, *args)
        for x, answers in first_calls:
            self._run(x[None], lambda place, *_, given=answers: [given[place]])

    def box_returns(self) -> list[tuple[str, Any]]:
        """Each black box's signature and the structure of its answers, if that is plain data."""
        boxes = dict.fromkeys(call.box for call in self.calls)
        return [(box.signature, box.returns) for box in boxes if _is_plain(box.returns)]

    def recent_besides(self, points: np.ndarray) -> list[np.ndarray]:
        return [new.x for key, new in self.recent.items() if key not in map(key_of, points)]

    def tables(self) -> dict[str, np.ndarray]:
        """Every evaluation, as (k, n) points and their (k, 1 + m) values."""
        points = np.frombuffer(b"".join(self.known)).reshape(-1, self._flat.size)
        values = np.reshape(list(self.known.values()), (-1, 1 + self._flat.row_count))
        return {"points": points, "values": values}

    def load(self, tables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Add saved `tables`, if there are any, and return those of all that is now known."""
        points, values = tables.get("points", ()), tables.get("values", ())
        self.known |= zip(map(key_of, points), values, strict=True)
        return self.tables()

    def values_at(self, x: np.ndarray) -> tuple[float, np.ndarray, Any]:
        """The objective, the rows and the shared value; the model runs only at a new point."""
        self.evaluate(x[None], 1)
        if (values := self.known.get(key_of(x))) is None:
            raise RuntimeError(self.breakdown) if self.breakdown else KeyboardInterrupt
        recent = self.recent.get(key_of(x))
        return values[0], values[1:], recent and recent.shared

    def evaluate(self, points: np.ndarray, budget: float) -> None:
        """Evaluate one batch of the (k, n) points that are new, spending at most ``budget``."""
        new = {key_of(x): x for x in points if key_of(x) not in self.known}
        batch = np.array(list(new.values())[: int(min(self.batch_size, budget))])
        if len(batch) and not self.halted:
            self._spare = budget - len(batch)
            self._run(batch, functools.partial(self._ask, {}))

    def _blank_answers(self) -> list[list[np.ndarray]]:
        leaves = [jax.tree.leaves(call.box.returns) for call in self.calls]
        return [[np.zeros((self.batch_size, *a.shape)) for a in arrays] for arrays in leaves]

    def _run(self, points: np.ndarray, ask: Callable[[int, list[Arguments]], list[Any]]) -> None:
        """Take a batch through the model; ``ask`` gives an answer, an error or None a point."""
        padded = points[np.minimum(np.arange(self.batch_size), len(points) - 1)]
        natural = np.ascontiguousarray(self._flat.layout.to_natural(padded.T).T)
        answers, alive = self._blank_answers(), list(range(len(points)))
        errors: dict[int, Exception] = {}
        for place, call in enumerate(self.calls):
            inputs = list(map(np.asarray, self._stage(natural, answers, self._flat.data)[0][place]))
            arguments = [call.arguments([a[i] for a in inputs]) for i in alive]
            for i, answer in zip(list(alive), ask(place, arguments) if alive else [], strict=True):
                if isinstance(answer, Exception):
                    errors[i] = answer
                if answer is None or i in errors:
                    alive.remove(i)
                    continue
                for column, leaf in zip(answers[place], jax.tree.leaves(answer), strict=True):
                    column[i] = leaf
        outputs = jax.tree.map(np.asarray, self._stage(natural, answers, self._flat.data)[1])
        for i, x in enumerate(points):
            if (error := errors.get(i)) is not None:
                self.failures += 1
                self.first_failure = self.first_failure or f"{type(error).__name__}: {error}"[:200]
                self._note(x, np.nan, np.full(self._flat.row_count, np.nan), None)
            elif i in alive:
                self._note(x, *jax.tree.map(lambda column, i=i: column[i], outputs))

    def _note(self, x: np.ndarray, fun: float, rows: np.ndarray, shared: Any) -> None:
        self.spent += 1
        self.known[key_of(x)] = np.append(fun, rows)
        self.recent[key_of(x)] = Evaluated(x, self.spent, shared)

    def _ask(self, seen: dict[Any, Any], place: int, arguments: list[Arguments]) -> list[Any]:
        """Call a black box, except with arguments that it has ``seen`` in this batch."""
        box = self.calls[place].box
        keys = [call_key(box, args) for args in arguments]
        new = list({k: a for k, a in zip(keys, arguments, strict=True) if k not in seen}.items())
        size = box.batch_size if box.batched else 1
        groups = [dict(new[i : i + size]) for i in range(0, len(new), size)]
        seen |= self._call(box, groups)
        # A batch that raises does not say which point was at fault, so each gets a call of its
        # own, and that counts as a further evaluation.
        suspects = [
            {key: args}
            for group in groups
            for key, args in group.items()
            if len(group) > 1 and isinstance(seen.get(key), Exception)
        ]
        if suspects and len(suspects) <= self._spare:
            self._spare, self.spent = self._spare - len(suspects), self.spent + len(suspects)
            seen |= self._call(box, suspects)
        return [seen.get(key) for key in keys]

    def _call(self, box: BlackBox, groups: list[dict[Any, Arguments]]) -> dict[Any, Any]:
        """One call for each group of points. If it is cut short, it gives what has come in."""
        answers: dict[Any, Any] = {}
        futures: list[Future[Any]] = []
        calls = [] if self.halted else [box.prepared(list(group.values())) for group in groups]
        try:
            self.is_waiting = True
            if box.executor is not None:
                futures += (box.executor.submit(box.fn, *args) for args in calls)
            waits = [f.result for f in futures] or [functools.partial(box.fn, *a) for a in calls]
            for group, wait in zip(groups, waits, strict=False):
                answers |= zip(group, _outcomes(box, wait, len(group)), strict=True)
            self.is_waiting = False
        except (KeyboardInterrupt, RuntimeError) as error:  # the latter is the executor's own
            self.is_waiting, self.halted = False, True
            self.breakdown = repr(error) if isinstance(error, RuntimeError) else ""
            for future in futures:
                future.cancel()
        return answers


def key_of(x: np.ndarray) -> bytes:
    return (x + 0.0).tobytes()  # without the sum, -0.0 and 0.0 would be two points


def call_key(box: BlackBox, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Equal for two calls that must give the same answer."""
    leaves, structure = jax.tree.flatten(args)
    arrays = [np.asarray(leaf) for leaf in leaves]
    return box, structure, *((a.shape, a.dtype, a.tobytes()) for a in arrays)


def _outcomes(box: BlackBox, wait: Callable[[], Any], count: int) -> list[Any]:
    try:
        return [box.leaves_of(answer) for answer in box.answers_in(wait(), count)]
    except BrokenExecutor:
        raise
    except Exception as error:
        return [error] * count


def _is_plain(tree: Any) -> bool:
    if type(tree) in (dict, list, tuple):
        return all(map(_is_plain, tree.values() if isinstance(tree, dict) else tree))
    return tree is None or isinstance(tree, np.ndarray)


def _staged(trace: Trace, x: Any, answers: list[list[Any]], data: Sequence[Any]) -> tuple[Any, Any]:
    """The traced arguments of every call, and the model's values, given the calls' answers."""
    jaxpr = trace.jaxpr
    calls = [equation for equation in jaxpr.eqns if equation.primitive is black_box_p]
    cut = jaxpr.replace(
        eqns=[equation for equation in jaxpr.eqns if equation.primitive is not black_box_p],
        invars=[*jaxpr.invars, *(var for call in calls for var in call.outvars)],
        outvars=[*(var for call in calls for var in call.invars), *jaxpr.outvars],
        debug_info=jaxpr.debug_info._replace(result_paths=None),
    )
    inputs = [*trace.constants, x, *data, *jax.tree.leaves(answers)]
    outputs = iter(jax.core.eval_jaxpr(cut, [], *inputs))
    arguments = [[next(outputs) for _ in call.invars] for call in calls]
    fun, rows, _, _, *shared = outputs
    return arguments, (trace.sign * fun, rows, trace.shared_treedef.unflatten(shared))
