"""Read expressions in prefix notation into the graph, without recursion."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from jaxminlp import _limits as limits
from jaxminlp._ampl import opcodes
from jaxminlp._ampl.header import REFORMULATE, USE_BUILT_INS
from jaxminlp._ampl.opcodes import Expression, node_of
from jaxminlp._ampl.source import Source
from jaxminlp._expr.graph import Graph, Op


class _Operator(NamedTuple):
    code: int
    arity: int


_Token = _Operator | float | int  # the last is the index of a column or a defined variable


@dataclass(slots=True)
class _Pending:
    """An operator that still waits for operands."""

    code: int
    arity: int
    is_exact: bool  # it is a step, or lies below one
    operands: list[Expression]
    depth: int = 0  # of the nonlinear operations in its operands


class ExpressionReader:
    def __init__(self, source: Source, graph: Graph, columns: list[int], defined: int) -> None:
        self._source, self._graph, self._columns = source, graph, columns
        self._references = len(columns) + defined
        # The value and depth of each defined variable, and the same for its uses below a step.
        self._defined: dict[int, tuple[Expression, int]] = {}
        self._exact: dict[int, tuple[Expression, int]] = {}
        self._not_yet_exact: dict[int, list[_Token]] = {}

    def read(self) -> Expression:
        return self._built(self._tokens(), is_exact=False)[0]

    def define(self, index: int, linear_terms: int) -> None:
        """Read a defined variable: its linear terms, and then an expression."""
        tokens: list[_Token] = [_Operator(opcodes.ADD, linear_terms + 1)]
        for _ in range(linear_terms):
            self._source.record()
            tokens += [_Operator(opcodes.MULTIPLY, 2), self._variable(), self._source.real()]
        tokens += self._tokens()
        self._defined[index] = self._shared(tokens, is_exact=False)
        self._not_yet_exact[index] = tokens

    def _shared(self, tokens: list[_Token], is_exact: bool) -> tuple[Expression, int]:
        value, depth = self._built(tokens, is_exact)
        node = node_of(self._graph, value)
        return self._graph.values.get(node, node), depth + 1

    def _defined_variable(self, index: int, is_exact: bool) -> tuple[Expression, int]:
        if not is_exact:
            return self._defined[index]
        if index not in self._exact:
            # In the order of their definitions, so that each finds those that it uses.
            for earlier, tokens in self._not_yet_exact.items():
                self._exact[earlier] = self._shared(tokens, is_exact=True)
            self._not_yet_exact.clear()
        return self._exact[index]

    def _built(self, tokens: Iterable[_Token], is_exact: bool) -> tuple[Expression, int]:
        graph, columns = self._graph, self._columns
        # With an arity of 0 it waits for ever, and so catches the value.
        top = whole = _Pending(opcodes.ADD, 0, is_exact, [])
        stack: list[_Pending] = []
        for token in tokens:
            if isinstance(token, _Operator):
                stack.append(top)
                top = _Pending(*token, top.is_exact or token.code in opcodes.STEPS, [])
                continue
            value: Expression = token
            depth = 0
            if isinstance(token, int) and token < len(columns):
                value = columns[token]
            elif isinstance(token, int):
                value, depth = self._defined_variable(token, top.is_exact)
            while len(top.operands) == top.arity - 1:
                operators = opcodes.EXACT_OPERATORS if top.is_exact else opcodes.OPERATORS
                value = operators[top.code].build(graph, *top.operands, value)
                depth = max(depth, top.depth) + (not isinstance(value, list | float))
                top = stack.pop()
                if top.is_exact and not isinstance(value, float):
                    value = node_of(graph, value)
                    value = opcodes.as_written(graph, value) if graph.op[value] is Op.DOT else value
            top.operands.append(value)
            if depth > top.depth:
                top.depth = depth
                if depth > limits.MAX_DEPTH:
                    self._source.fail(
                        f"nonlinear operations are nested past the limit of {limits.MAX_DEPTH}"
                    )
        return whole.operands[0], whole.depth

    def _tokens(self) -> Iterator[_Token]:
        """Those of one expression."""
        source, missing = self._source, 1
        while missing:
            tag = source.tag()
            missing -= 1
            if tag == "o":
                operator = self._operator()
                missing += operator.arity
                yield operator
                if operator.code == opcodes.PIECEWISE_LINEAR:
                    missing -= operator.arity - 1
                    yield from self._slopes_and_breakpoints(operator.arity - 1)
            elif tag == "v":
                yield self._variable()
            elif tag in "nsl":
                yield self._number(tag, finite=False)
            elif tag in "fh":
                source.refuse("imported functions" if tag == "f" else "strings", USE_BUILT_INS)
            else:
                source.fail(f"an expression is expected, but {tag!r} was found")

    def _number(self, tag: str, finite: bool) -> float:
        source = self._source
        return source.real(finite) if tag == "n" else float(source.integer(short=tag == "s"))

    def _slopes_and_breakpoints(self, count: int) -> list[float]:
        source, numbers = self._source, list[float]()
        for k in range(count):
            if (tag := source.tag()) not in "nsl":
                source.fail(f"a piecewise-linear term needs a number here, but {tag!r} was found")
            numbers.append(self._number(tag, finite=True))
            if k % 2 and k > 1 and numbers[k] < numbers[k - 2]:
                source.fail(
                    f"a piecewise-linear term has the breakpoint {numbers[k]:.12g} after "
                    f"{numbers[k - 2]:.12g}. Give its breakpoints in ascending order"
                )
        return numbers

    def _variable(self) -> int:
        index = self._source.index("variable", self._references)
        if index >= len(self._columns) and index not in self._defined:
            self._source.fail(f"defined variable {index} is used before its definition")
        return index

    def _operator(self) -> _Operator:
        source = self._source
        code = source.integer()
        if code in opcodes.REFUSED:
            source.refuse(f"the operator '{opcodes.REFUSED[code]}'", REFORMULATE)
        if code not in opcodes.OPERATORS:
            source.fail(f"o{code} is not an operator of the .nl format")
        arity = opcodes.OPERATORS[code].arity
        if arity == opcodes.COUNTED:
            source.record()
            arity = source.count("operands", least=1)
        # Of a piecewise-linear term, only the slopes are counted.
        return _Operator(code, 2 * arity if code == opcodes.PIECEWISE_LINEAR else arity)
