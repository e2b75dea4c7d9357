"""The process's exit status and streams. Standard output is kept for the answer."""

import contextlib
import os
import sys
from collections.abc import Iterator
from enum import IntEnum


class Exit(IntEnum):
    OK = 0
    NOTHING_FEASIBLE = 1
    BAD_INPUT = 2
    FAILURE = 3
    INTERRUPTED = 130  # before the search began; after that there is a result


def tell(message: str) -> None:
    """A message for the user. It may quote a file, so control characters are spelled out."""
    shown = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in message)
    print(f"jaxminlp: {shown}", file=sys.stderr)


def answer(text: str) -> None:
    """Print, whatever the terminal's encoding, and even if the reader has gone (``| head``)."""
    encoding = sys.stdout.encoding or "utf-8"
    with contextlib.suppress(BrokenPipeError):
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


@contextlib.contextmanager
def output_diverted() -> Iterator[None]:
    """Send standard output to standard error, also that of C code and of child processes."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(original, 1)
        os.close(original)


def close_output() -> None:
    """Let nothing follow the answer: no exit handler's print, and no C library's buffer."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    else:
        os.dup2(2, 1)
