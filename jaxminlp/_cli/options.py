"""The keywords of `solve` that can be given as text, by flag or by the AMPL protocol."""

import argparse
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxminlp._options import require_known


def _number(least: float = -math.inf, *, whole: bool = False) -> Callable[[str], float]:
    wanted = "a whole number" if whole else "a number"
    wanted += f" of {least:g} or more" if least > -math.inf else ""

    def convert(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not value >= least or (whole and not value.is_integer()):
            raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")
        # A long seed must not pass through a float.
        return int(text if text.isdecimal() else value) if whole else value

    return convert


def _switch(text: str) -> bool:
    meanings = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
    if text.lower() not in meanings:
        raise argparse.ArgumentTypeError(f"{text!r} is not 1 or 0")
    return meanings[text.lower()]


class Option(NamedTuple):
    convert: Callable[[str], Any]
    metavar: str
    help: str


OPTIONS = {
    "method": Option(
        str, "M", "hybrid (default), lineup, subspace, alternating, branch-and-anneal"
    ),
    "seed": Option(_number(0, whole=True), "N", "of the random numbers (default 0)"),
    "time_limit": Option(_number(0), "S", "seconds of search; compilation is timed apart"),
    "max_evaluations": Option(_number(0), "N", "points at which the model may be used"),
    "target": Option(_number(), "F", "stop once a feasible point is at least this good"),
    "gap": Option(_number(0), "G", "relative, at or below which a point is optimal (default 1e-5)"),
    "tolerance": Option(_number(0), "T", "the violation allowed (default 1e-6)"),
    "solutions": Option(_number(1, whole=True), "K", "distinct local optima to keep (default 1)"),
    "checkpoint": Option(str, "PATH", "save the run here, and resume from it if it exists"),
    "devices": Option(_number(1, whole=True), "N", "GPUs, or CPU cores, to search on (default 1)"),
    "progress": Option(_switch, "0|1", "show progress on standard error (default: in a terminal)"),
}


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def converted(keywords: Mapping[str, str]) -> dict[str, Any]:
    """Keywords of the AMPL protocol as arguments of `solve`."""
    options = {}
    for key, text in keywords.items():
        if key == "wantsol":  # asks any AMPL solver for the .sol file, which is always written
            continue
        require_known("jaxminlp", [key], list(OPTIONS))
        try:
            options[key] = OPTIONS[key].convert(text)
        except argparse.ArgumentTypeError as error:
            raise ValueError(f"Option {key}: {error}.") from None
    return options
