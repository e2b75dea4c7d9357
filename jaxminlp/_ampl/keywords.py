"""Solver options as AMPL, Pyomo and JuMP pass them: ``key=value`` or ``key value``."""

import re
import shlex
from collections.abc import Sequence

OPTIONS_VARIABLE = "jaxminlp_options"


def read_keywords(variable: str, arguments: Sequence[str]) -> dict[str, str]:
    """Options from the environment variable's text, overridden by those of the arguments."""
    lexer = shlex.shlex(variable, posix=True)
    lexer.whitespace_split = True
    lexer.escape = lexer.commenters = ""  # both may occur in a path
    try:
        words = list(lexer)
    except ValueError:
        raise ValueError(f"{OPTIONS_VARIABLE} is {variable!r}, with a quote left open.") from None
    return {**_paired(words), **_paired(arguments)}


def _paired(words: Sequence[str]) -> dict[str, str]:
    """Pyomo leaves the spaces of a value unquoted, so a word is split only after its key."""
    options = {}
    pending = [word for word in reversed(words) if word.strip()]
    while pending:
        word = pending.pop().strip()
        key = re.split(r"[\s=]", word)[0]
        rest = word.removeprefix(key).strip()
        while rest in ("", "=") and pending:
            rest += pending.pop().strip()
        if rest in ("", "="):
            raise ValueError(f"The option {key!r} has no value. Write {key}=VALUE.")
        options[key] = _unquoted(rest.removeprefix("=").strip())
    return options


def _unquoted(value: str) -> str:
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"
    return value[1:-1] if quoted else value
