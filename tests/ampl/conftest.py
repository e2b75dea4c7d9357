import pytest

# Maximise 3 x0 + exp(x1) - (x0 + 2 x2) ** 2, with x2 an integer and x3 a binary.
SAMPLE = """g3 1 1 0\t# problem sample
 4 2 1 1 0\t# vars, constraints, objectives, ranges, eqns
 1 1
 0 0
 3 3 3
 0 0 0 1
 1 0 1 0 0\t# discrete variables: binary, integer, nonlinear (b,c,o)
 5 1
 0 0
 1 0 0 0 0
S0 1 priority
2 7
V4 2 0
0 1
2 2
n0
C0
o2
v4
v1
C1
n0
O0 1
o1
o44
v1
o5
v4
n2
d1
0 0.5
x2
0 0.25
2 3
r
0 -1 2000
2 0.5
b
0 -2 2
1 1.5
0 0 4.9999999999999
3
k3
2
3
4
J0 3
0 0
1 0
2 0
J1 2
0 1
3 -4
G0 1
0 3
"""


@pytest.fixture
def sample():
    return SAMPLE


@pytest.fixture
def written(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def write(content, name="model.nl"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def with_rows(written):
    """A file of two free variables, with a row for each expression in prefix notation."""

    def write(*expressions):
        count = len(expressions)
        header = f"g3 1 1 0\n2 {count} 0\n{count} 0\n0 0\n2 0 0\n0 0\n0 0\n0 0\n0 0\n0 0 0 0 0\n"
        rows = [word for i, text in enumerate(expressions) for word in (f"C{i}", *text.split())]
        return written(header + "\n".join([*rows, "r", *"3" * count, "b", "3", "3", ""]))

    return write


@pytest.fixture
def as_binary():
    """The binary form of the sample, in a byte order."""
    import struct

    def convert(order):
        lines = SAMPLE.splitlines(keepends=True)
        header = "".join(lines[:10]).replace("g3", "b3")
        out = header.replace(" 0 0 0 1\n", f" 0 0 {1 + (order == '>')} 1\n").encode()
        segment = ""
        for line in lines[10:]:
            tagged = line[0].isalpha() or segment in "rb"
            segment = line[0] if line[0].isupper() or line[0] in "dxrbk" else segment
            tag, fields = (line[0], line[1:].split()) if tagged else ("", line.split())
            out += tag.encode()
            for position, field in enumerate(fields):
                real = tag == "n" or tag.isdigit() or (not tag and position and segment != "S")
                if field.isalpha():
                    out += struct.pack(f"{order}i", len(field)) + field.encode()
                else:
                    out += struct.pack(order + "id"[bool(real)], (float if real else int)(field))
        return out

    return convert
