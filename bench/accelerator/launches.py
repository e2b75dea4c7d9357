"""Count the kernels that one step launches one after another, from the compiled HLO."""

import re
from collections import Counter

import jax

# These only name or route data.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.-]+) \(.*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPCODE = re.compile(r" = .*?[\]})] ([a-z-]+)\(")
_CALLED = re.compile(
    r"(?:body|condition|to_apply|calls|_computations?)=\{?([%\w., -]+?)(?=\}|, [\w-]+=|$)"
)


def per_step(compiled: jax.stages.Compiled) -> Counter[str]:
    """The ``launches`` in one pass of the longest loop, and its ``waits`` for the host.

    A loop of unknown length counts as one pass, and waits for its condition; so does a branch.
    """
    bodies = {name: body for _, name, body in _COMPUTATION.findall(compiled.as_text() or "")}
    passes = []

    def count(name: str) -> Counter[str]:
        total: Counter[str] = Counter()
        for line in bodies[name].splitlines():
            opcode = found[1] if (found := _OPCODE.search(line)) else "constant"
            if opcode not in ("while", "call", "conditional"):
                total["launches"] += opcode not in _FREE and not opcode.endswith("-done")
                continue
            names = [n.strip("% ") for group in _CALLED.findall(line) for n in group.split(",")]
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            # XLA does not evaluate the condition of a loop whose length it knows.
            inner = sum(map(count, names[-1:] if trips else names), Counter())
            inner["waits"] += opcode != "call" and not trips
            total.update({kind: n * (int(trips[1]) if trips else 1) for kind, n in inner.items()})
            passes.extend([inner] * (opcode == "while" and not trips))
        return total

    entry = next(
        name for is_entry, name, _ in _COMPUTATION.findall(compiled.as_text() or "") if is_entry
    )
    whole = count(entry)
    return max(passes or [whole], key=lambda counts: counts["launches"])
