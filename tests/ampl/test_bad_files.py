"""A bad file gives one message that names the file, the place and the cause."""

import random
import re

import numpy as np
import pytest

import jaxminlp as jm
from jaxminlp import _limits as limits
from jaxminlp._ampl.parser import parse
from jaxminlp._ampl.source import NlError


@pytest.mark.quick
@pytest.mark.parametrize(
    ("line", "replacement", "cause"),
    [
        (1, "name,size", "not a .nl file"),
        (1, "good morning", "not a .nl file"),
        (1, "z3 1 1 0", "binary format 'z'"),
        (1, "g3 1 x 0", "'x' was found"),
        (2, "4000000000000 2 1", "more than the file can hold"),
        (2, "4 -2 1", "negative count"),
        (2, "0 2 1", "no variables"),
        (2, "4 2 1 1 0 1", "logical constraints"),
        (3, "1 1 1 0", "complementarity"),
        (6, "0 1 0 1", "imported functions"),
        (7, "3 0 1 0 0", "do not fit its 4 variables"),
        (8, "999999 1", "more than the file can hold"),
        (12, "4 7", "variable index 4 is out of range"),
        (13, "V3 2 0", "index 3 is out of range"),
        (14, "4 1", "used before its definition"),
        (17, "C2", "constraint index 2 is out of range"),
        (18, "o74", "alldiff"),
        (18, "o99", "o99 is not an operator"),
        (19, "v5", "variable index 5 is out of range"),
        (19, "v-1", "variable index -1 is out of range"),
        (19, "f0 1", "imported functions"),
        (21, "C0", "C0 appears twice"),
        (22, "n1,5", "'1,5' was found"),
        (22, "n1 000", "'000' is one field too many"),
        (22, "nnan", "nan was found"),
        (23, "O0 2", "sense is 2"),
        (36, "0 -1", "a field is missing"),
        (36, "0 3 1", r"limits \[3, 1\] of row 0 hold no value"),
        (37, "5 1 2", "complementarity"),
        (41, "0 0.2 0.8", "of integer variable 2 hold no value"),
        (47, "J0 2000000000", "truncated"),
        (52, "0 inf", "finite number"),
    ],
)
def test_a_fault_is_named_with_its_line(written, sample, line, replacement, cause):
    lines = sample.split("\n")
    lines[line - 1] = replacement
    with pytest.raises(ValueError, match=rf"model\.nl, line {line}: .*{cause}"):
        jm.read_nl(written("\n".join(lines)))


def test_every_truncation_is_noticed(written, sample, as_binary):
    for content in (sample.rstrip().encode(), as_binary("<")):
        for end in range(len(content)):
            with pytest.raises(NlError, match="empty" if end == 0 else r"(line|byte) \d+"):
                parse(written(content[:end]))


def test_sizes_past_the_limits_are_refused(written, sample, with_rows):
    wide = sample.replace(" 4 2 1 1 0", f"{limits.MAX_VARIABLES + 1} 2 1")
    with pytest.raises(NlError, match=f"line 2: .* the limit is {limits.MAX_VARIABLES}"):
        parse(written(wide + "3\n" * limits.MAX_VARIABLES))
    with pytest.raises(NlError, match="nested past the limit"):
        parse(with_rows("o41 " * (limits.MAX_DEPTH + 1) + "v0"))
    path = written(sample)
    with path.open("ab") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(NlError, match="larger than the limit"):
        parse(path)


WORDS = b"0 1 2 3 5 -1 35 54 64 1e308 1e999 nan 99999999999999999999 \xff \x00 # o v n".split()


def mutated(content, rng):
    if rng.random() < 0.2:  # most other mutations break the file, and so test only refusals
        return re.sub(rb"o\d+", lambda o: rng.choice([o[0], b"o%d" % rng.randrange(80)]), content)
    separator = rng.choice([rb"(\n)", rb"(\d+)", rb"([\s\S])"])
    pieces = re.split(separator, content)
    for _ in range(rng.randint(1, 2)):
        i, j = rng.randrange(len(pieces)), rng.randrange(len(pieces))
        pieces[i] = rng.choice([b"", pieces[j], pieces[i] * 2, rng.choice(WORDS), rng.randbytes(1)])
    return b"".join(pieces)


@pytest.mark.filterwarnings("error")
def test_mutated_files_are_read_or_refused_cleanly(written, sample, as_binary, with_rows):
    operators = with_rows("o35 o22 v0 n1 o64 2 n1 n0 n2 v1 o12 3 v0 o3 n1 v1 o57 o5 v0 v1 n2")
    seeds = [sample.encode(), as_binary("<"), operators.read_bytes()]
    rng = random.Random(0)
    programs, refused = {}, 0
    for _ in range(1000):
        try:
            model = parse(written(mutated(rng.choice(seeds), rng)))
        except NlError as error:
            assert re.fullmatch(r".*model\.nl, (line|byte) \d+: [^\n]+\.", str(error))
            refused += 1
        else:
            programs[tuple(model.expressions.graph.op)] = model
    assert refused > 300 and len(programs) > 10
    for model in programs.values():
        assert model.expressions.rows_at(np.ones(len(model.lower))).shape == model.row_lower.shape
