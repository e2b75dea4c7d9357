"""Expressions as a graph in which equal parts are one node and linear parts are flat sums."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxminlp._ampl.operators import apply


class Node(NamedTuple):
    """An operator on earlier nodes (ints) and constants (floats).

    A ``"sum"`` has a weight for each operand, and an offset.
    """

    operator: str
    operands: tuple[int | float, ...] = ()
    weights: tuple[float, ...] = ()
    offset: float = 0.0


# A sum is kept nested until something nonlinear uses it, so flattening costs one pass however
# deep it is.
Terms = list[tuple[float, "Expression"]]
Expression = float | int | Terms


class Graph:
    """Nodes in an order fit for evaluation. The first ones are the file's columns."""

    def __init__(self, columns: int) -> None:
        self.columns = columns
        self.nodes = [Node("column")] * columns
        self.depths = [0] * columns
        # 2 == 2.0 in Python, so a key also says which operands are constants.
        self._known: dict[tuple[Node, tuple[type, ...]], int] = {}

    def sum(self, terms: Terms) -> Expression:
        constants = [weight * part for weight, part in terms if isinstance(part, float)]
        return float(sum(constants)) if len(constants) == len(terms) else terms

    def multiply(self, left: Expression, right: Expression) -> Expression:
        if isinstance(left, float):
            return self.sum([(left, right)])
        if isinstance(right, float):
            return self.sum([(right, left)])
        (a, first), (b, second) = self._factored(left), self._factored(right)
        if isinstance(first, float) or isinstance(second, float):
            return self.sum([(a * b, self.multiply(first, second))])
        if first == second:
            return [(a * b, self.apply("power", first, 2.0))]
        return [(a * b, self.apply("multiply", *sorted((first, second))))]

    def divide(self, left: Expression, right: Expression) -> Expression:
        if isinstance(right, float) and right != 0 and not isinstance(left, float):
            return [(1 / right, left)]
        return self.apply("divide", left, right)

    def power(self, base: Expression, exponent: Expression) -> Expression:
        if isinstance(exponent, float) and exponent in (0, 1):
            return base if exponent else 1.0
        return self.apply("power", base, exponent)

    def reduce(self, operator: str, parts: Sequence[Expression]) -> Expression:
        """Combine in pairs, so that the depth is logarithmic."""
        while len(parts) > 1:
            pairs = [parts[i : i + 2] for i in range(0, len(parts), 2)]
            parts = [self.apply(operator, *pair) if pair[1:] else pair[0] for pair in pairs]
        return parts[0]

    def apply(self, operator: str, *parts: Expression) -> int | float:
        operands = tuple(self.operand(part) for part in parts)
        if all(isinstance(operand, float) for operand in operands):
            with np.errstate(all="ignore"):
                return float(apply(np, operator, *map(np.float64, operands)))
        return self._intern(Node(operator, operands))

    def operand(self, expression: Expression) -> int | float:
        """The expression as one node or one constant."""
        if not isinstance(expression, list):
            return expression
        return self._operand_of(self.flattened(expression))

    def flattened(self, expression: Expression) -> Node:
        """The expression as one sum over nodes, which is not entered in the graph."""
        weights: dict[int, float] = {}
        offset = 0.0
        pending: Terms = [(1.0, expression)]
        while pending:
            factor, part = pending.pop()
            if isinstance(part, list):
                pending.extend((factor * weight, inner) for weight, inner in reversed(part))
            elif isinstance(part, float):
                offset += factor * part
            else:
                weights[part] = weights.get(part, 0.0) + factor
        # Files list each nonlinear column of a row with a zero weight.
        kept = sorted(node for node, weight in weights.items() if weight != 0)
        return Node("sum", tuple(kept), tuple(weights[node] for node in kept), offset)

    def _factored(self, expression: Expression) -> tuple[float, int | float]:
        """Split off a constant factor, so that 2xy and 3yx share their product."""
        flat = self.flattened(expression)
        if len(flat.operands) == 1 and flat.offset == 0:
            return flat.weights[0], flat.operands[0]
        return 1.0, self._operand_of(flat)

    def _operand_of(self, flat: Node) -> int | float:
        if not flat.operands:
            return flat.offset
        if flat.weights == (1.0,) and flat.offset == 0:
            return flat.operands[0]
        return self._intern(flat)

    def _intern(self, node: Node) -> int:
        key = (node, tuple(map(type, node.operands)))
        if key not in self._known:
            self._known[key] = len(self.nodes)
            self.nodes.append(node)
            self.depths.append(1 + max(self.depths[i] for i in node.operands if isinstance(i, int)))
        return self._known[key]
