"""Shahriari et al. (2016), example 12: a batch plant of twelve stages that makes eight products.

The paper gives no data, but its sizes and value match MINLPLib's ``batch0812``. Download
``batch0812.nl`` from minlplib.org, and give its path as the argument or in JAXMINLP_BATCH0812.
"""

import os
import sys
from pathlib import Path

import jaxminlp as jm

optimum = 2687026.784


def read(path: str | Path | None = None) -> jm.Problem:
    path = path or os.environ.get("JAXMINLP_BATCH0812")
    if not path:
        raise ValueError(
            "shahriari_12 needs MINLPLib's batch0812.nl. Give its path as an argument, or in the "
            "environment variable JAXMINLP_BATCH0812."
        )
    return jm.read_nl(path)


if __name__ == "__main__":
    print(jm.solve(read(*sys.argv[1:2])))
elif os.environ.get("JAXMINLP_BATCH0812"):
    problem = read()
