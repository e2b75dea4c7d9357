"""Estimates of work, in microseconds for 32 lanes on one core.

They share a search's effort and tell when it has stalled. Unlike the clock, they are the same in
every run.
"""

from collections.abc import Sequence

from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxminlp._kernels.linker import Routine
from jaxminlp._kernels.tape import Tape
from jaxminlp._model.flat import Flat
from jaxminlp._model.tracing import once_per_trace
from jaxminlp._presolve.reading.partition import elements_of

INSTRUCTION = 0.012
_CALL, _OPERATION, _PRODUCT = 5.0, 0.025, 0.005  # of the user's function, and of dense algebra
_DEAR_PRIMITIVES = {"lu", "cholesky", "triangular_solve", "eigh", "svd", "qr", "sort", "pow"}
_DEAR = 20  # the operations that one of those counts as, and the passes of a while loop


def work_of(routine: Routine | None, passes: int = 1, products: float = 0) -> float:
    """For one call. A function makes some passes over the model, and some products besides."""
    if routine is None:
        return 0.0
    if isinstance(routine, Tape):
        return INSTRUCTION * routine.code.words.size / 5
    return _CALL + _OPERATION * passes * model_size(routine.arguments.flat) + _PRODUCT * products


@once_per_trace
def model_size(flat: Flat) -> float:
    expressions = flat.trace.expressions
    return expressions.graph.term_count if expressions else operations_of(flat.trace.jaxpr.eqns)


def operations_of(equations: Sequence[JaxprEqn]) -> float:
    """A rough count of the arithmetic in one evaluation."""
    total = 0.0
    for equation in equations:
        name, atoms = equation.primitive.name, [*equation.invars, *equation.outvars]
        size = max((getattr(atom.aval, "size", 1) for atom in atoms), default=1)
        if name == "dot_general":
            size = elements_of(equation) * _PRODUCT / _OPERATION
        inner = sum(operations_of(body.eqns) for body in jaxprs_in_params(equation.params))
        repeats = equation.params.get("length", _DEAR if name == "while" else 1)
        total += inner * repeats or size * (_DEAR if name in _DEAR_PRIMITIVES else 1)
    return total
