"""``python -m jaxminlp`` is the same program as ``jaxminlp``."""

import sys

from jaxminlp._cli import main

if __name__ == "__main__":
    sys.exit(main())
