"""Trouble beside the search, such as a full disk, which is reported but must not end the run."""

import sys
import warnings
from contextlib import suppress
from pathlib import Path

from jaxminlp._driver.sheet import plain

_PACKAGE = str(Path(__file__).parent.parent)


def warn(text: str) -> None:
    """Warn at the user's call. Where warnings are errors, print instead: the result comes first."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    try:
        warnings.warn(plain(text), RuntimeWarning, stacklevel=level)
    except RuntimeWarning:
        with suppress(OSError, ValueError):
            print(f"RuntimeWarning: {plain(text)}", file=sys.stderr)
