"""`black_box`: a function that JAX cannot trace, as one opaque equation of the model's jaxpr."""

import inspect
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import numpy as np
from jax.extend.core import Primitive, subjaxprs
from jax.interpreters import ad, batching, mlir

from jaxminlp._model.arrays import float_dtype, is_traced
from jaxminlp._model.jaxprs import primitives_of
from jaxminlp._model.tracing import Trace, once_per_trace
from jaxminlp._options import require_count

OUT_OF_REACH = (
    "A jm.black_box is called inside jax.jit, vmap, scan, while_loop or cond, where the solver "
    "cannot reach it. Remove that wrapper, or move the call out of it."
)
# While set, it takes over the calls that have concrete arguments.
stand_in: ContextVar[Callable[["BlackBox", tuple[Any, ...]], Any] | None] = ContextVar(
    "stand_in", default=None
)


def black_box(
    fn: Callable[..., Any],
    *,
    batched: bool = False,
    batch_size: int = 8,
    executor: Executor | None = None,
    returns: Any = None,
) -> "BlackBox":
    """Wrap NumPy code or a simulator, to be a function of a `Problem` or to be called from one.

    `solve` then searches without derivatives. ``fn`` gets NumPy values, never a fractional value
    of a discrete variable; a point where it raises counts as failed.

    Args:
        fn: takes pytrees of arrays, and returns a number or a pytree of arrays.
        batched: call it for many points at once; each array in and out has a first axis for them.
        batch_size: the most points that are evaluated side by side; match it to your workers.
        executor: a ``concurrent.futures`` executor that makes the calls.
        returns: an example of what it returns for one point; by default learned from a first call.
    """
    if not callable(fn):
        raise TypeError(f"fn is {fn!r}, but must be a function. Write jm.black_box(function).")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor is {executor!r}, which has no submit method. Give an instance such as "
            "concurrent.futures.ProcessPoolExecutor()."
        )
    if isinstance(executor, type):
        raise TypeError(f"executor is the class {executor.__name__}. Give an instance of it.")
    require_count("batch_size", batch_size)
    box = BlackBox(fn, bool(batched), int(batch_size), executor)
    if returns is not None:
        box.learn(returns)
    return box


class UnknownReturnsError(TypeError):
    """A black box was traced before anything showed the shapes that it returns."""

    def __init__(self, box: "BlackBox") -> None:
        super().__init__(
            f"what the black box {box.name} returns is not known yet. jm.solve learns it, and "
            "jm.run takes no black box; for anything else give jm.black_box(fn, returns=example)."
        )
        self.box = box


@dataclass(eq=False)
class BlackBox:
    fn: Callable[..., Any]
    batched: bool
    batch_size: int
    executor: Executor | None
    returns: Any = None  # zeros in the structure of an answer, once that is known
    booleans: set[int] = field(default_factory=set)  # the leaves that were so before conversion

    @property
    def name(self) -> str:
        return getattr(self.fn, "__qualname__", type(self.fn).__qualname__)

    @property
    def signature(self) -> str:
        """The name and a checksum of the source, which tell the function in another process."""
        try:
            return f"{self.name} {zlib.crc32(inspect.getsource(self.fn).encode()):08x}"
        except (OSError, TypeError):
            return self.name

    @property
    def side_by_side(self) -> int:
        """Where calls come one by one anyway, the run can save or stop after each."""
        return self.batch_size if self.batched or self.executor is not None else 1

    def __call__(self, *args: Any) -> Any:
        if not is_traced(args):
            return (stand_in.get() or BlackBox.answer)(self, args)
        if self.returns is None:
            raise UnknownReturnsError(self)
        leaves, structure = jax.tree.flatten(args)
        call = Call(self, structure, tuple(_TRACED if is_traced(a) else a for a in leaves))
        outputs = black_box_p.bind(*filter(is_traced, leaves), call=call)
        return jax.tree.structure(self.returns).unflatten(outputs)

    def learn(self, answer: Any) -> None:
        """Take the structure of all answers from one."""
        self.returns = jax.tree.map(np.zeros_like, self._numbers(answer))

    def answer(self, args: tuple[Any, ...]) -> Any:
        """What the function returns for one point."""
        prepared = self.prepared([args])
        if self.executor is None:
            return self.answers_in(self.fn(*prepared), 1)[0]
        return self.answers_in(self.executor.submit(self.fn, *prepared).result(), 1)[0]

    def prepared(self, points: Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
        """The arguments of one call, as copies that the function is free to change."""

        def joined(*leaves: Any) -> Any:
            if not isinstance(leaves[0], np.ndarray | np.generic | jax.Array):
                return leaves[0]
            return np.stack(leaves) if self.batched else np.array(leaves[0])[()]

        return jax.tree.map(joined, *points)

    def answers_in(self, returned: Any, count: int) -> list[Any]:
        """What one call returned, as a pytree of float arrays for each of its points."""
        if not self.batched:
            return [self._numbers(returned)]
        if isinstance(returned, list) and all(np.ndim(entry) == 0 for entry in returned):
            returned = np.array(returned)
        returned = self._numbers(returned)
        for leaf in jax.tree.leaves(returned):
            if leaf.shape[:1] != (count,):
                raise ValueError(
                    f"the batched black box {self.name} returned shape {leaf.shape} for {count} "
                    "points; put the points on the first axis of every array"
                )
        return [jax.tree.map(lambda leaf, i=i: leaf[i], returned) for i in range(count)]

    def leaves_of(self, answer: Any) -> list[np.ndarray]:
        """The arrays of an answer, which must be like those before it."""
        wanted, structure = jax.tree.flatten(self.returns)
        leaves, found = jax.tree.flatten(answer)
        if found != structure or [a.size for a in leaves] != [a.size for a in wanted]:
            shapes = [jax.tree.map(np.shape, tree) for tree in (answer, self.returns)]
            raise ValueError(
                f"the black box {self.name} returned shapes {shapes[0]} instead of {shapes[1]}"
            )
        return [leaf.reshape(like.shape) for leaf, like in zip(leaves, wanted, strict=True)]

    def _numbers(self, returned: Any) -> Any:
        kinds = [np.asarray(leaf).dtype.kind for leaf in jax.tree.leaves(returned)]
        self.booleans |= {i for i, kind in enumerate(kinds) if kind == "b"}
        if not kinds or not set(kinds) <= set("biuf"):
            raise TypeError(
                f"the black box {self.name} returned {returned!r:.80} instead of real numbers"
            )
        return jax.tree.map(lambda leaf: np.array(leaf, float), returned)


_TRACED = object()


@dataclass(frozen=True, eq=False)
class Call:
    """One place where a model calls a black box."""

    box: BlackBox
    structure: Any
    leaves: tuple[Any, ...]  # of the arguments, with a marker for each that depends on the point

    def arguments(self, traced: Sequence[np.ndarray]) -> tuple[Any, ...]:
        values = iter(traced)
        return self.structure.unflatten(next(values) if a is _TRACED else a for a in self.leaves)


@once_per_trace
def calls_in(trace: Trace) -> list[Call]:
    """The calls of black boxes in a model, in order."""
    if trace.expressions is not None:
        return []
    if any(black_box_p in primitives_of(inner) for inner in subjaxprs(trace.jaxpr)):
        raise TypeError(OUT_OF_REACH)
    return [e.params["call"] for e in trace.jaxpr.eqns if e.primitive is black_box_p]


def _shapes(*_: Any, call: Call) -> list[Any]:
    return [jax.core.ShapedArray(a.shape, float_dtype()) for a in jax.tree.leaves(call.box.returns)]


def _through_callback(*traced: Any, call: Call) -> list[Any]:
    """One point from compiled code, as `Problem.evaluate` needs."""
    from jaxminlp._model.callbacks import on_host  # a solve calls its boxes itself

    def answer(*values: np.ndarray) -> list[np.ndarray]:
        return call.box.leaves_of(call.box.answer(call.arguments(values)))

    return on_host(answer, _shapes(call=call), *traced)


def _refuse(*_: Any, call: Call) -> NoReturn:
    raise TypeError(
        f"The black box {call.box.name} runs on the host, so it cannot go under vmap or grad, nor "
        "into jm.run or a method's init and step. Use jm.solve(problem) with the default method."
    )


black_box_p = Primitive("black_box")
black_box_p.multiple_results = True
black_box_p.def_abstract_eval(_shapes)
black_box_p.def_impl(_through_callback)
mlir.register_lowering(black_box_p, mlir.lower_fun(_through_callback), cacheable=False)
batching.primitive_batchers[black_box_p] = ad.primitive_jvps[black_box_p] = _refuse
