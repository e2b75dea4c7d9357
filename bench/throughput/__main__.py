"""Measure large populations on one core: ``python -m bench.throughput rates|memory|rugged``."""

import argparse

from bench.tables import Table
from bench.throughput import landscapes, memory, rates, rugged
from bench.throughput.models import MODELS
from bench.throughput.timing import pin_to_one_core

TABLES = {"rates": rates, "memory": memory, "rugged": rugged}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.throughput", description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--sizes", type=int, nargs="+", help="of the population")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS, help="for rates")
    parser.add_argument("--unpinned", action="store_true", help="use all cores, as for a GPU")
    add = parser.add_argument_group("rugged").add_argument
    add("--searches", nargs="+", choices=rugged.SEARCHES, default=["lineup", "lineup-breeding"])
    usual = landscapes.TUNED | landscapes.HELD_BACK
    add("--problems", nargs="+", choices=landscapes.LANDSCAPES, default=list(usual))
    add("--seeds", type=int, default=5, help="(5)")
    add("--seconds", type=float, default=2, help="the fixed time (2)")
    add("--steps", type=int, default=200, help="the fixed number of steps (200)")
    given = parser.parse_args()
    table = TABLES[given.table]
    sizes = given.sizes or table.SIZES
    if table is rates and any(size < 1 or size % 256 for size in sizes):
        parser.error("--sizes must be multiples of 256, the size of the baseline's islands.")
    if not given.unpinned:
        pin_to_one_core()
    limits = landscapes.Limits(given.seconds, given.steps)
    inputs = {
        rates: (given.models, sizes),
        memory: (sizes,),
        rugged: (given.searches, sizes, given.problems, given.seeds, limits),
    }
    saved = Table(f"throughput-{given.table}", *table.HEADER)
    for row in table.rows(*inputs[table]):
        saved.row(*row)


if __name__ == "__main__":
    main()
