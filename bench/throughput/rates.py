"""Evaluations a second of `LineUp` and `Subspace`, beside the bare model, NumPy and the peers."""

from collections.abc import Callable, Iterator, Sequence

import jaxminlp as jm
from bench.throughput import in_numpy, peers
from bench.throughput.models import MODELS, Model
from bench.throughput.timing import bare_rate, rate, solve_rate

SIZES = (256, 4096, 65_536, 1_048_576)
HEADER = [
    *("Model", "Members", "Bare, million/s"),
    *(f"{ours} / {other}" for ours in ("LineUp", "Subspace") for other in ("bare", "NumPy")),
    *(f"{peer} / bare" for peer in ("SciPy", "pymoo", "evosax")),
]
# Beyond these sizes one step of the peer takes minutes, or many gigabytes.
_PEERS = {peers.scipy_rate: 4096, peers.pymoo_rate: 4096, peers.evosax_rate: 65_536}


def rows(models: Sequence[str], sizes: Sequence[int]) -> Iterator[list[str]]:
    for members in sizes:
        for name in models:
            yield [name, f"{members:,}", *_cells(MODELS[name], members)]


def _cells(model: Model, members: int) -> list[str]:
    bare = bare_rate(model, members)
    cells = [f"{bare / 1e6:.1f}"]
    pairs = {jm.LineUp(families=members): in_numpy.lineup}
    pairs |= {jm.Subspace(population=members): in_numpy.subspace}
    for method, baseline in pairs.items():
        ours = solve_rate(model, method)
        cells += [f"{ours / bare:.2f}", f"{ours / rate(baseline(model, members)):.2f}"]
    return cells + [_peer_cell(peer, model, members, bare) for peer in _PEERS]


def _peer_cell(peer: Callable[[Model, int], float], model: Model, members: int, bare: float) -> str:
    if members > _PEERS[peer]:
        return "-"
    try:
        return f"{peer(model, members) / bare:.2g}"
    except ModuleNotFoundError:
        return "not installed"
