"""Translate a jaxpr into steps of a program, one primitive at a time."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxminlp._expr.movement import MOVEMENT, addresses
from jaxminlp._kernels.builder import Addresses, Builder, Loop, Rows, Step
from jaxminlp._kernels.instructions import LANES

_DIRECT = {
    **{name: name for name in ("abs", "ceil", "exp", "floor", "log", "round", "sqrt")},
    "max": "maximum",
    "min": "minimum",
    "or": "maximum",
    "and": "minimum",
    "xor": "not_equal",
    "lt": "less",
    "le": "less_equal",
    "eq": "equal",
    "ne": "not_equal",
    "pow": "power",
}
_ON_WORDS = {"add": "add_words", "mul": "multiply_words", "xor": "xor_words"}
# For each reduction: the operation along an axis, the one across lanes, and their identity.
_LARGEST = ("maximum", "lane_maximum", -math.inf)
_LEAST = ("minimum", "lane_minimum", math.inf)
_SUM = ("dot", "lane_sum", 0.0)
_REDUCTIONS = {"sum": _SUM, "max": _LARGEST, "or": _LARGEST, "min": _LEAST, "and": _LEAST}


class Translator:
    """Floats of any width become float64. Integers must not overflow, apart from uint32."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self._apply, self._constant = builder.apply, builder.constant
        self._zero, self._one = builder.constant(0.0), builder.constant(1.0)
        self._parts: dict[int, tuple[Addresses, str, tuple[Any, ...]]] = {}  # by id, for fusing

    def read(self, closed: Any, arguments: Sequence[Addresses]) -> list[Addresses]:
        """The outputs of a closed jaxpr."""
        jaxpr = getattr(closed, "jaxpr", closed)
        values = [*map(self._constant, closed.consts), *arguments]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

        def value_of(atom: Any) -> Addresses:
            return self._constant(atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [value_of(atom) for atom in equation.invars])
            results = results if equation.primitive.multiple_results else [results]
            known.update(zip(equation.outvars, map(np.asarray, results), strict=True))
        return [value_of(atom) for atom in jaxpr.outvars]

    def _equation(self, equation: JaxprEqn, args: list[Addresses]) -> Any:
        name, params = equation.primitive.name, equation.params
        if name in MOVEMENT:
            return MOVEMENT[name](*args, **params)
        if name in _ON_WORDS and _type(equation) == np.uint32:
            return self._noted(self._apply(_ON_WORDS[name], *args), _ON_WORDS[name], *args)
        if name in _DIRECT:
            return self._apply(_DIRECT[name], *args)
        if name in ("gt", "ge"):
            return self._apply("less" if name == "gt" else "less_equal", *args[::-1])
        if name.startswith("reduce_"):
            return self._reduce(args[0], params["axes"], _REDUCTIONS[name.removeprefix("reduce_")])
        if not hasattr(self, f"_read_{name}"):
            raise NotImplementedError(f"The interpreter has no instruction for {name}.")
        return getattr(self, f"_read_{name}")(equation, *args)

    def _noted(self, value: Addresses, kind: str, *parts: Any) -> Addresses:
        self._parts[id(value)] = value, kind, parts
        return value

    def _parts_of(self, value: Addresses, kind: str) -> tuple[Any, ...] | None:
        _, noted, parts = self._parts.get(id(value), (None, None, None))
        return parts if noted == kind else None

    def _times(self, a: Addresses, b: Addresses, scale: float = 1.0) -> Addresses:
        product = self._apply("dot", a, b, self._constant(-0.0), scale=scale)
        return self._noted(product, "product", a, b, scale)

    def _plus(self, a: Addresses, b: Addresses, scale: float = 1.0) -> Addresses:
        """``a + scale * b``, in one instruction with a product that either side is."""
        if scale == 1 and not self._parts_of(b, "product"):
            a, b = b, a
        left, right, inner = self._parts_of(b, "product") or (b, self._one, 1.0)
        return self._apply("dot", left, right, a, scale=scale * inner)

    def _read_add(self, _: JaxprEqn, a: Addresses, b: Addresses) -> Addresses:
        return self._plus(a, b)

    def _read_sub(self, _: JaxprEqn, a: Addresses, b: Addresses) -> Addresses:
        return self._plus(a, b, -1.0)

    def _read_neg(self, _: JaxprEqn, a: Addresses) -> Addresses:
        return self._times(a, self._one, -1.0)

    def _read_mul(self, equation: JaxprEqn, *factors: Addresses) -> Addresses:
        for atom, other in zip(equation.invars, factors[::-1], strict=True):
            if isinstance(atom, Literal) and np.ndim(atom.val) == 0:
                return self._times(other, self._one, float(atom.val))
        for a, b in (factors, factors[::-1]):
            if (parts := self._parts_of(a, "product")) and parts[1] is self._one:
                return self._times(parts[0], b, parts[2])
        return self._times(factors[0], factors[1])

    def _read_div(self, equation: JaxprEqn, a: Addresses, b: Addresses) -> Addresses:
        quotient = self._apply("divide", a, b)
        return quotient if _type(equation).kind == "f" else self._truncated(quotient)

    def _read_rem(self, _: JaxprEqn, a: Addresses, b: Addresses) -> Addresses:
        return self._plus(a, self._times(self._truncated(self._apply("divide", a, b)), b), -1.0)

    def _truncated(self, a: Addresses) -> Addresses:
        is_negative = self._apply("less", a, self._zero)
        return self._apply("select", is_negative, self._apply("ceil", a), self._apply("floor", a))

    def _read_integer_pow(self, equation: JaxprEqn, a: Addresses) -> Addresses:
        power = functools.reduce(self._times, [a] * abs(equation.params["y"]))
        return power if equation.params["y"] > 0 else self._apply("divide", self._one, power)

    def _read_is_finite(self, _: JaxprEqn, a: Addresses) -> Addresses:
        return self._apply("less", self._apply("abs", a), self._constant(math.inf))

    def _read_not(self, equation: JaxprEqn, a: Addresses) -> Addresses:
        if _type(equation) == np.uint32:
            return self._plus(self._constant(2.0**32 - 1), a, -1.0)
        return self._noted(self._apply("equal", a, self._zero), "not", a)

    def _read_shift_right_logical(self, equation: JaxprEqn, a: Addresses, _: Any) -> Addresses:
        places = int(equation.invars[1].val)  # type: ignore[union-attr]
        return self._apply("floor", self._times(a, self._one, 2.0**-places))

    def _read_select_n(self, _: JaxprEqn, which: Addresses, *cases: Addresses) -> Addresses:
        other, chosen = cases
        if negated := self._parts_of(which, "not"):
            return self._apply("select", *negated, other, chosen)
        return self._apply("select", which, chosen, other)

    def _read_convert_element_type(self, equation: JaxprEqn, a: Addresses) -> Addresses:
        old, new = equation.invars[0].aval.dtype.kind, _type(equation).kind  # type: ignore[attr-defined]
        if new == "b" and old != "b":
            return self._apply("not_equal", a, self._zero)
        return self._truncated(a) if old == "f" and new != "f" else a

    def _read_iota(self, equation: JaxprEqn) -> Addresses:
        return self._positions(equation.params["shape"], equation.params["dimension"])

    def _positions(self, shape: tuple[int, ...], axis: int) -> Addresses:
        return self._constant(np.broadcast_to(np.indices(shape, sparse=True)[axis], shape))

    def _read_jit(self, equation: JaxprEqn, *args: Addresses) -> list[Addresses]:
        if equation.params["name"] == "mix_bits":
            parts = self._parts_of(args[0], "xor_words") or (args[0], self._zero)
            return [self._apply("mix_words", *parts)]
        return self.read(equation.params["jaxpr"], args)

    def _reduce(self, a: Addresses, axes: Sequence[int], kind: tuple[str, str, float]) -> Addresses:
        along, across, identity = kind
        for axis in sorted(axes, reverse=True):
            if a.shape[axis] == 1:
                a = a.squeeze(axis)
            elif axis < a.ndim - 1:
                a = self._builder.accumulate(along, np.moveaxis(a, axis, 0))
            else:
                padding = np.full((*a.shape[:-1], -a.shape[-1] % LANES), self._constant(identity))
                rows = np.concatenate([a, padding], -1).reshape(*a.shape[:-1], -1, LANES)
                total = self._builder.accumulate(along, np.moveaxis(rows, -2, 0))
                a = self._builder.across_lanes(across, total)
        return a

    def _read_argmax(self, equation: JaxprEqn, a: Addresses) -> Addresses:
        """The first place of the extreme value; the last place if there is a NaN."""
        (axis,) = equation.params["axes"]
        extreme = self._reduce(a, [axis], _LEAST if "min" in equation.primitive.name else _LARGEST)
        is_extreme = self._apply("equal", a, np.expand_dims(extreme, axis))
        places, last = self._positions(a.shape, axis), self._constant(a.shape[axis] - 1)
        return self._reduce(self._apply("select", is_extreme, places, last), [axis], _LEAST)

    _read_argmin = _read_argmax

    def _read_cumsum(self, equation: JaxprEqn, a: Addresses) -> Addresses:
        """The scan of Hillis and Steele (1986)."""
        axis, is_sum = equation.params["axis"], equation.primitive.name == "cumsum"
        length, reach = a.shape[axis], 1
        while reach < length:
            head = np.full_like(a.take(range(reach), axis), self._zero if is_sum else self._one)
            earlier = np.concatenate([head, a.take(range(length - reach), axis)], axis)
            a, reach = (self._plus if is_sum else self._times)(a, earlier), 2 * reach
        return a

    _read_cumprod = _read_cumsum

    def _read_gather(self, equation: JaxprEqn, a: Addresses, indices: Addresses) -> Addresses:
        numbers, shape = equation.params["dimension_numbers"], equation.outvars[0].aval.shape  # type: ignore[attr-defined]
        a = self._builder.stored(a)
        places = addresses(a.shape, np.zeros(indices.shape, int), shape, numbers)[0]
        base = np.asarray(a[np.unravel_index(places, a.shape)])
        starts = dict(zip(numbers.start_index_map, np.moveaxis(indices, -1, 0), strict=True))
        offsets = self._offsets(a, starts, equation.params["slice_sizes"])
        offsets = np.expand_dims(offsets, numbers.offset_dims)
        if len(shape) == 2 and numbers.offset_dims == (1,) and shape[1] % LANES:
            # Each lane fetches a record, and will want its fields as rows.
            return self._builder.gather(base.T, offsets.T).T
        return self._builder.gather(base, offsets)

    def _read_dynamic_slice(self, equation: JaxprEqn, a: Addresses, *starts: Any) -> Addresses:
        a, sizes = self._builder.stored(a), equation.params["slice_sizes"]
        offset = self._offsets(a, dict(enumerate(starts)), sizes)
        return self._builder.gather(a[tuple(map(slice, sizes))], offset)

    def _offsets(self, a: Addresses, starts: dict[int, Any], sizes: Sequence[int]) -> Addresses:
        """How far in memory each window of a stored array lies from the first, once clipped."""
        total = np.broadcast_to(self._zero, np.shape(next(iter(starts.values()))))
        for axis, start in starts.items():
            if room := a.shape[axis] - sizes[axis]:
                start = self._apply("maximum", np.asarray(start), self._zero)
                start = self._apply("minimum", start, self._constant(room))
                stride = int(a[tuple(np.eye(a.ndim, dtype=int)[axis])] - a.flat[0])
                total = self._plus(total, start, stride)
        return total

    def _read_scatter(
        self, equation: JaxprEqn, a: Addresses, indices: Addresses, new: Addresses
    ) -> Addresses:
        """``a.at[indices].set(new, mode="drop")`` for a matrix, whose lines are records."""
        if a.ndim != 2 or tuple(equation.params["dimension_numbers"])[:3] != ((1,), (0,), (0,)):
            raise NotImplementedError("The interpreter scatters only whole lines of a matrix.")
        builder, index = self._builder, indices[:, 0]
        above, below = (
            self._apply("less", self._constant(-1), index),
            self._apply("less", index, self._constant(len(a))),
        )
        is_inside = self._apply("minimum", above, below)
        buffer, result = builder.copy(a)
        target = buffer.first + np.arange(buffer.size // len(a))
        shifts = self._times(index, self._one, len(target))
        records = np.broadcast_to(builder.stored(new.T).T, (len(index), a.shape[1]))
        for k, record in enumerate(records):
            guard, shift = builder.address(is_inside[k]), builder.address(shifts[k])
            operands, starts = builder.gather_operands(record)
            builder.append(
                Step("gather", buffer, target, operands, 1.0, starts, None, guard, shift)
            )
        return result

    def _read_routine(self, equation: JaxprEqn, inputs: Addresses) -> Addresses:
        rows, builder = self._builder.rows(inputs), self._builder
        buffer, outputs = builder.new((equation.params["outputs"], inputs.shape[1]))
        target = builder.rows(outputs).numbers
        sources = Rows(np.broadcast_to(rows.numbers, (len(inputs), target.shape[1])), rows.buffers)
        builder.append(Step("copy", buffer, target, [sources], routine=equation.params["name"]))
        return outputs

    def _read_while(self, equation: JaxprEqn, *args: Addresses) -> list[Addresses]:
        params, builder, loop = equation.params, self._builder, Loop()
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        before, carry = zip(*map(builder.copy, args[second:]), strict=True)
        with builder.scope(loop.test, before):
            (goes_on,) = self.read(params["cond_jaxpr"], [*args[:first], *carry])
            loop.condition = builder.address(goes_on)
            builder.scopes[-1] = loop.body
            changed = self.read(params["body_jaxpr"], [*args[first:second], *carry])
            results = builder.carry_over(loop, before, changed)
        builder.append(loop)
        return results


def _type(equation: JaxprEqn) -> np.dtype:
    return equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
