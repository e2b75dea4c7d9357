"""Which steps stay array code. Shapes decide, so that nothing is unrolled in vain.

A *seed* is a step that a graph cannot hold, or would hold at too high a price. Around it, array
code reaches back to its fewest operands and on to its fewest results.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxminlp._expr.interp import is_interp, primitive_names
from jaxminlp._expr.movement import MOVEMENT
from jaxminlp._expr.tracer import CALLS, PRODUCTS, SCAN_STEP_ELEMENTS, has_rule, scan_counts
from jaxminlp._limits import MAX_NONZEROS
from jaxminlp._presolve.reading.steps import Step, Value

_DENSE = 8  # elements of a step for each number that they come from; with fewer, it is sparse
# A dense step of a nonlinear function takes seconds to differentiate, and bounds nothing, beyond:
_MOST_ELEMENTS = 10_000
_MOST_TERMS, _MOST_HESSIAN_WORK = 256**2, 2_000_000  # if it is a matrix product
_MOST_LINEAR_ELEMENTS = 10 * MAX_NONZEROS  # most may yet be zero, as in (A * x).sum(1)
_FEW_RESULTS = 16  # so few are worth it, since the steps after them keep their structure
_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type"}
_LINEAR |= {"gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice", *MOVEMENT}
_TOO_LARGE = "it is too large to unroll"


class _Bend(IntEnum):
    NONE = 0
    PRODUCT = 1  # of two different values
    FUNCTION = 2


def total_size(values: Iterable[Value]) -> int:
    return sum(value.size for value in values)


class Partition:
    """Of the steps that vary; and the seeds among the others, which JAX evaluates beforehand.

    Attributes:
        seeds: each with its reason.
        inside: the seeds that vary, and the steps after them that are array code too.
        after_seeds: the values that depend on those.
    """

    def __init__(
        self, steps: Sequence[Step], dtype: np.dtype, number: Callable[[Value], np.ndarray]
    ) -> None:
        self._steps, self._dtype, self._number = steps, dtype, number
        self._sources: dict[Value, set[Value]] = {}  # fewer numbers that a value follows from
        self._later: dict[Value, _Bend] = {}  # the strongest that is applied to it
        self._reach: dict[Value, float] = {}  # about how many variables an entry depends on
        self._curved: set[Value] = set()
        self._refused: dict[str, str] = {}
        self.seeds: dict[Step, str] = {}
        bends = [_bend(step.equation, [a.varies for a in step.inputs]) for step in steps]
        for step, bend in zip(reversed(steps), reversed(bends), strict=True):
            bend = max(bend, *(self._later.get(value, bend) for value in step.outputs), bend)
            self._later.update({a: max(bend, self._later.get(a, bend)) for a in step.varying})
        for step, bend in zip(steps, bends, strict=True):
            if reason := _lacking_rule(step) or self._survey(step, bend):
                self.seeds[step] = reason
        self._grow()

    def refuse(self, steps: dict[Step, str]) -> None:
        """Add seeds. After a seed their like fail too, and each would cost another reading."""
        self.seeds |= steps
        after = (step for step in steps if not self.after_seeds.isdisjoint(step.inputs))
        self._refused |= {step.name: steps[step] for step in after}
        self._grow()

    def is_operand(self, value: Value) -> bool:
        """Whether array code that needs a value takes it from the graph."""
        return value.varies and value not in self.after_seeds and value not in self._sources

    def _survey(self, step: Step, bend: _Bend) -> str | None:
        """Note what is known of a step's results. Give a reason if it is too large."""
        if step.name in MOVEMENT and not step.varying:
            return None
        elements = elements_of(step.equation)
        if not step.varying:
            return _TOO_LARGE if elements > _MOST_ELEMENTS else None
        parts = [self._sources.get(a, {a}) for a in step.varying]
        sources = set().union(*parts)
        width, size = total_size(sources), max(total_size(step.outputs), 1)
        is_curved = not self._curved.isdisjoint(step.varying)
        self._curved.update(step.outputs if is_curved or bend else ())
        is_apart = step.name in ("mul", "select_n") and len(sources) == sum(map(len, parts))
        reaches = [self._reach.get(a, 1.0) for a in step.varying]
        reach = sum(reaches) if is_apart else max(reaches)
        later = max(bend, *(self._later.get(value, bend) for value in step.outputs), bend)
        if step.name == "dot_general":
            elements = self._terms(step)
            if elements > MAX_NONZEROS:
                return _TOO_LARGE
            rank = min(width, size) if later is _Bend.FUNCTION else 1
            work = elements * reach ** (1 + is_curved) * rank
            is_dear = elements > _MOST_TERMS or work > _MOST_HESSIAN_WORK
        else:
            is_dear = elements > _MOST_ELEMENTS and step.name not in MOVEMENT
        is_sum = step.name in ("dot_general", "reduce_sum")
        reach *= max(is_sum * elements / size, 1)
        self._reach.update(dict.fromkeys(step.outputs, reach))
        for value in step.outputs:  # sums that share their terms would each have a long gradient
            if width <= value.size * max(reach / _DENSE, 1):
                self._sources[value] = sources
        is_dear = is_dear and later > _Bend.NONE and elements > _DENSE * width
        return _TOO_LARGE if is_dear or elements > _MOST_LINEAR_ELEMENTS else None

    def _terms(self, product: Step) -> int:
        """Without those that a constant matrix makes zero."""
        terms = elements_of(product.equation)
        for factor in product.inputs:
            is_worthwhile = factor.constant is not None or factor.size > _MOST_ELEMENTS
            if terms and factor.is_fixed and factor.is_real and is_worthwhile:
                terms = terms * int(np.count_nonzero(self._number(factor))) // factor.size
        return terms

    def _grow(self) -> None:
        """A step joins the array code before it, if that leaves fewer results."""
        results: dict[Value, set[Value]] = {}  # those that a value would be computed from
        self.inside: set[Step] = set()
        for step in self._steps:
            own = {value for value in step.varying if value in results}
            if not own and not (step.varying and step in self.seeds):
                continue
            if step.name in self._refused:
                self.seeds.setdefault(step, self._refused[step.name])
            needed, size = set().union(*map(results.__getitem__, own)), total_size(step.outputs)
            shrinks = size < total_size(own) and total_size(needed) > max(size, _FEW_RESULTS)
            is_foreign = any(a.step in self.inside and a.aval.dtype != self._dtype for a in own)
            if step in self.seeds or shrinks or is_foreign:
                self.inside.add(step)
            results.update({a: {a} if step in self.inside else needed for a in step.outputs})
        self.after_seeds = results.keys()


def is_quadratic(steps: Sequence[Step]) -> bool:
    """In the varying values that they take from elsewhere."""
    curved: set[Value] = set()
    for step in steps:
        bend = _bend(step.equation, [value.varies for value in step.inputs])
        is_square = step.name == "square" or step.equation.params.get("y") == 2
        is_curved = not curved.isdisjoint(step.inputs)
        if bend and (is_curved or not (is_square or step.name in PRODUCTS)):
            return False
        if any(not jnp.issubdtype(a.aval.dtype, jnp.floating) for a in step.varying):
            return False
        curved.update(step.outputs if bend or is_curved else ())
    return True


def _lacking_rule(step: Step) -> str | None:
    names = set(primitive_names(step.equation))
    if has_rule(step.name):
        return next((f"it uses the primitive {n}" for n in sorted(names) if not has_rule(n)), None)
    return f"it uses the primitive {step.name}"


def _bodies(equation: JaxprEqn) -> Iterator[Jaxpr]:
    if equation.primitive.name in (*CALLS, "scan", "cond") and not is_interp(equation):
        yield from jaxprs_in_params(equation.params)


def _bend(equation: JaxprEqn, varies: list[bool]) -> _Bend:
    """How far from linear an equation is, in those of its inputs that vary."""
    name = equation.primitive.name
    if not any(varies) or name in _LINEAR or (name == "div" and not varies[1]):
        return _Bend.NONE
    if name in PRODUCTS:
        return _Bend(all(varies) + (equation.invars[0] is equation.invars[1]))
    if name == "select_n" and not varies[0]:
        return _Bend.NONE
    if name == "scan":  # its carry may begin as a constant
        fixed, carried = scan_counts(equation.params)
        carry: Any = equation.outvars[:carried]
        varies = list(varies)
        for k, variable in enumerate(carry, fixed):
            varies[k] |= jnp.issubdtype(variable.aval.dtype, jnp.floating)
    bends = [_bend_of_body(body, varies[name == "cond" :]) for body in _bodies(equation)]
    return max(bends, default=_Bend.FUNCTION)


def _bend_of_body(body: Jaxpr, varies: list[bool]) -> _Bend:
    varying = {id(variable) for variable, does in zip(body.invars, varies, strict=True) if does}
    found = _Bend.NONE
    for equation in body.eqns:
        if any(own := [id(atom) in varying for atom in equation.invars]):
            varying.update(map(id, equation.outvars))
            found = max(found, _bend(equation, own))
    return found


def elements_of(equation: Any) -> int:
    """The scalar operations that it unrolls into."""
    if inner := sum(elements_of(e) for body in _bodies(equation) for e in body.eqns):
        return int((inner + SCAN_STEP_ELEMENTS) * equation.params.get("length", 1))
    name, results = equation.primitive.name, total_size(a.aval for a in equation.outvars)
    if name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        return results * math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
    if name == "conv_general_dilated":
        kernel, numbers = equation.invars[1].aval, equation.params["dimension_numbers"]
        return int(results * kernel.size // max(kernel.shape[numbers.rhs_spec[0]], 1))
    if name.startswith(("reduce", "scatter")):
        return int(equation.invars[-1].aval.size)
    return results
