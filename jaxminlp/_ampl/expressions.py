"""Read one expression in prefix notation, without recursion (Gay, 2005, tables 6 to 9)."""

from collections.abc import Callable
from dataclasses import dataclass, field

from jaxminlp._ampl import limits
from jaxminlp._ampl.graph import Expression, Graph, Terms
from jaxminlp._ampl.header import REFORMULATE, USE_BUILT_INS
from jaxminlp._ampl.source import Source

Build = Callable[..., Expression]  # takes the graph, then the operands


def _named(operator: str) -> Build:
    return lambda graph, *parts: graph.apply(operator, *parts)


def _reduced(operator: str) -> Build:
    return lambda graph, *parts: graph.reduce(operator, parts)


def _subtract(graph: Graph, a: Expression, b: Expression) -> Expression:
    return graph.sum([(1.0, a), (-1.0, b)])


def _add(graph: Graph, *parts: Expression) -> Expression:
    return graph.sum([(1.0, part) for part in parts])


def _quotient(graph: Graph, a: Expression, b: Expression) -> Expression:
    return graph.apply("trunc", graph.apply("divide", a, b))


def _to_places(operator: str) -> Build:
    def build(graph: Graph, value: Expression, places: Expression) -> Expression:
        scale = graph.apply("power", 10.0, places)
        return graph.divide(graph.apply(operator, graph.multiply(value, scale)), scale)

    return build


def _piecewise_linear(graph: Graph, *parts: Expression) -> Expression:
    """Slopes and breakpoints alternate, and the argument comes last. The term is 0 at 0."""
    slopes, breakpoints, x = parts[:-1:2], parts[1:-1:2], graph.operand(parts[-1])
    terms: Terms = [(1.0, graph.multiply(slopes[0], x))]
    for before, after, point in zip(slopes, slopes[1:], breakpoints, strict=False):
        hinge = _subtract(
            graph, graph.apply("maximum", x, point), graph.apply("maximum", 0.0, point)
        )
        terms.append((1.0, graph.multiply(_subtract(graph, after, before), hinge)))
    return graph.sum(terms)


_IF, _PIECEWISE_LINEAR, _COUNTED = 35, 64, -1
_UNARY = {
    13: "floor", 14: "ceil", 15: "abs", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin",
    42: "log10", 43: "log", 44: "exp", 45: "cosh", 46: "cos", 47: "arctanh", 49: "arctan",
    50: "arcsinh", 51: "arcsin", 52: "arccosh", 53: "arccos",
}  # fmt: skip
_BINARY = {
    4: "fmod", 20: "maximum", 21: "minimum", 22: "lt", 23: "le", 24: "eq", 28: "ge", 29: "gt",
    30: "ne", 48: "arctan2", 73: "eq",
}  # fmt: skip
_OPERATORS: dict[int, tuple[int, Build]] = {
    **{code: (1, _named(name)) for code, name in _UNARY.items()},
    **{code: (2, _named(name)) for code, name in _BINARY.items()},
    0: (2, _add),
    1: (2, _subtract),
    2: (2, Graph.multiply),
    3: (2, Graph.divide),
    5: (2, Graph.power),
    6: (2, lambda graph, a, b: graph.apply("maximum", _subtract(graph, a, b), 0.0)),
    11: (_COUNTED, _reduced("minimum")),
    12: (_COUNTED, _reduced("maximum")),
    16: (1, lambda graph, a: graph.sum([(-1.0, a)])),
    34: (1, lambda graph, a: graph.apply("eq", a, 0.0)),
    _IF: (3, _named("if")),
    54: (_COUNTED, _add),
    55: (2, _quotient),
    57: (2, _to_places("round")),
    58: (2, _to_places("trunc")),
    _PIECEWISE_LINEAR: (_COUNTED, _piecewise_linear),
    70: (_COUNTED, _reduced("minimum")),
    71: (_COUNTED, _reduced("maximum")),
    72: (3, _named("if")),
    76: (2, Graph.power),
    77: (1, lambda graph, a: graph.power(a, 2.0)),
    78: (2, Graph.power),
}
_REFUSED = {
    56: "precision", 59: "count", 60: "numberof", 61: "numberof", 62: "atleast", 63: "atmost",
    65: "symbolic if", 66: "exactly", 67: "!atleast", 68: "!atmost", 69: "!exactly",
    74: "alldiff", 75: "!alldiff",
}  # fmt: skip


@dataclass(slots=True)
class _Pending:
    """An operator that still waits for operands."""

    code: int
    arity: int
    active: int | float  # the condition under which its value is used
    operands: list[Expression] = field(default_factory=list)


class ExpressionReader:
    def __init__(self, source: Source, graph: Graph, defined: int) -> None:
        self._source = source
        self._graph = graph
        self._references = graph.columns + defined
        self.defined: dict[int, int | float] = {}

    def read(self) -> Expression:
        stack: list[_Pending] = []
        while True:
            tag = self._source.tag()
            active = self._active(stack[-1]) if stack else 1.0
            if tag == "o":
                stack.append(self._operator(active))
                continue
            value = self._leaf(tag, active)
            while stack and len(stack[-1].operands) == stack[-1].arity - 1:
                done = stack.pop()
                value = _OPERATORS[done.code][1](self._graph, *done.operands, value)
                if self._graph.depths[-1] > limits.MAX_DEPTH:
                    self._source.fail(
                        f"nonlinear operations are nested past the limit of {limits.MAX_DEPTH}"
                    )
            if not stack:
                return value
            stack[-1].operands.append(value)

    def variable(self) -> int | float:
        """A column or a defined variable, by its index."""
        index = self._source.index("variable", self._references)
        if index < self._graph.columns:
            return index
        if index not in self.defined:
            self._source.fail(f"defined variable {index} is used before its definition")
        return self.defined[index]

    def _active(self, parent: _Pending) -> int | float:
        """The condition under which the parent's next operand is used."""
        if parent.code != _IF or not parent.operands:
            return parent.active
        branches = (parent.active, 0.0) if len(parent.operands) == 1 else (0.0, parent.active)
        return self._graph.apply("if", parent.operands[0], *branches)

    def _operator(self, active: int | float) -> _Pending:
        source = self._source
        code = source.integer()
        if code in _REFUSED:
            source.refuse(f"the operator '{_REFUSED[code]}'", REFORMULATE)
        if code not in _OPERATORS:
            source.fail(f"o{code} is not an operator of the .nl format")
        arity = _OPERATORS[code][0]
        if arity == _COUNTED:
            source.record()
            arity = source.count("operands", least=1) * (2 if code == _PIECEWISE_LINEAR else 1)
        return _Pending(code, arity, active)

    def _leaf(self, tag: str, active: int | float) -> Expression:
        source = self._source
        if tag == "n":
            return source.real(finite=False)
        if tag in "sl":
            return float(source.integer(short=tag == "s"))
        if tag in "fh":
            source.refuse("imported functions" if tag == "f" else "strings", USE_BUILT_INS)
        if tag != "v":
            source.fail(f"an expression is expected, but {tag!r} was found")
        if isinstance(active, float):
            return self.variable()
        # `where` hides the NaN value of a branch not taken, but not its NaN gradient. A second
        # `where` at each of the branch's variables stops that on its way back.
        return self._graph.apply("if", active, self.variable(), 0.0)
