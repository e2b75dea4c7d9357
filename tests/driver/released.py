"""What a release leaves for later ones to honour: its public names, checkpoints and results.

This file uses public names only. To write the samples of a release, run it with that release:

    python tests/driver/released.py tests/driver/samples/VERSION
"""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

NOT_MADE_BY_USERS = ("Result", "Status", "Stop")
WEIGHTS = np.array([0.1, 0.7])
BEAM = jm.Problem(
    lambda v, p, span: -span * v["beam"]["mass"] - jnp.sum(WEIGHTS * (v["x"] ** 2 - p["at"]) ** 2),
    {
        "beam": jm.Discrete({"area": [1.0, 2.5], "mass": [3.0, 4.0]}),
        "kind": jm.Categorical(3),
        "n": jm.Integer(1),
        "x": jm.Real(-2, 3, shape=2),
    },
    inequalities=lambda v, p, span: {"load": jm.between(2, v["n"] * v["beam"]["area"], 9)},
    equalities=lambda v, p, span: v["kind"] - 1.0,
    params={"at": np.array([1.0, 2.0])},
    shared=lambda v, p: v["n"] / 7,
    sense="max",
)


def simulate(v):
    if v[1] > 0.8:
        raise ArithmeticError("the mesh folded")
    return {"cost": (v[0] - 2.6) ** 2 + float(np.cos(9 * v[1]))}


def runs():
    """The arguments of `solve`, by the sample's name."""
    box = jm.black_box(simulate)
    simulated = jm.Problem(lambda _, s: s["cost"], [jm.Integer(0, 9), jm.Real(0, 1)], shared=box)
    beam = {"problem": BEAM, "solutions": 3, "max_evaluations": 2000}
    lineup = jm.LineUp(families=16, repairs=0)
    return {
        "hybrid": beam | {"method": jm.Hybrid(lanes=4)},
        "lineup": beam | {"method": lineup},
        "subspace": beam | {"method": jm.Subspace(population=16, islands=1)},
        "alternating": beam | {"method": jm.Alternating(starts=4)},
        "branch-and-anneal": beam | {"method": "branch-and-anneal"},
        "float32": beam | {"method": lineup, "precision": "float32"},
        "islands": beam | {"method": lineup, "devices": 2},
        "black-box": {"problem": simulated, "solutions": 3, "max_evaluations": 60},
    }


def names():
    """Every public name, attribute, argument with its default and place, and flag, as text."""
    modules = {"": jm, "lagrangian.": jm.lagrangian, "plots.": jm.plots}
    public = {path + name: getattr(m, name) for path, m in modules.items() for name in m.__all__}
    result = jm.solve(BEAM, max_evaluations=0, x0={"kind": 1})
    instances = [BEAM, *BEAM.variables.values(), jm.Binary(), jm.between(0, 1, 2)]
    instances += [result, result.history, result.solutions[0], BEAM.evaluate(result.x)]
    found = {f"{kind.__name__}({item.value!r})" for kind in (jm.Status, jm.Stop) for item in kind}
    for name, value in [*public.items(), *((type(one).__name__, one) for one in instances)]:
        found.update(described(name, value))
        for member in attributes_of(value):
            found.update(described(f"{name}.{member}", inspect.getattr_static(value, member, None)))
    for command in ([], ["solve"]):
        text = subprocess.check_output(
            [sys.executable, "-m", "jaxminlp", *command, "-h"], text=True
        )
        found.update(re.findall(r"(?<!\w)--?[a-zA-Z][\w-]*", text))
    return found


def attributes_of(value):
    kind = value if inspect.isclass(value) else type(value)
    inherited = dir(next((base for base in (str, tuple) if issubclass(kind, base)), object))
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    every = {*dir(value), *(field.name for field in fields)} - set(inherited)
    return [name for name in every if not name.startswith("_")]


def described(name, value):
    yield name
    if inspect.isfunction(value) or (inspect.isclass(value) and name not in NOT_MADE_BY_USERS):
        for place, argument in enumerate(inspect.signature(value).parameters.values()):
            if argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
                yield f"{name}({argument.name})"
            if argument.kind < argument.VAR_POSITIONAL:
                yield f"{name}({argument.name} at {place})"
            if argument.default is not argument.empty:
                yield re.sub(r" at 0x\w+", "", f"{name}({argument.name}={argument.default!r})")


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    folder = Path(sys.argv[1])
    (folder / "names.txt").write_text("\n".join(sorted(names())) + "\n")
    for name, options in runs().items():
        result = jm.solve(**options, checkpoint=folder / f"{name}.checkpoint")
        result.save(folder / f"{name}.result")
        (folder / f"{name}.json").write_text(result.to_json() + "\n")
