"""Measure large populations on one core: ``python -m bench.throughput rates|memory|rugged``."""

import argparse

from bench.tables import Table
from bench.throughput import memory, rates, rugged
from bench.throughput.models import MODELS
from bench.throughput.timing import pin_to_one_core

TABLES = {"rates": rates, "memory": memory, "rugged": rugged}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.throughput", description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--sizes", type=int, nargs="+", help="of the population")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS, help="for rates")
    parser.add_argument("--seeds", type=int, default=5, help="for rugged (5)")
    arguments = parser.parse_args()
    table = TABLES[arguments.table]
    sizes = arguments.sizes or table.SIZES
    if table is rates and any(size < 1 or size % 256 for size in sizes):
        parser.error("--sizes must be multiples of 256, the size of the baseline's islands.")
    pin_to_one_core()
    inputs = {rates: (arguments.models, sizes), memory: (sizes,), rugged: (sizes, arguments.seeds)}
    saved = Table(f"throughput-{arguments.table}", *table.HEADER)
    for row in table.rows(*inputs[table]):
        saved.row(*row)


if __name__ == "__main__":
    main()
