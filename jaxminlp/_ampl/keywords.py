"""Solver options as AMPL, Pyomo and JuMP pass them: ``key=value`` or ``key value``."""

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
    return {**_paired(words), **_paired([word for a in arguments for word in _words(a)])}


def _words(argument: str) -> list[str]:
    """Pyomo leaves the spaces of a value unquoted, so an argument is split at most once."""
    return [argument] if "=" in argument else argument.split(maxsplit=1)


def _paired(words: list[str]) -> dict[str, str]:
    options = {}
    pending = words[::-1]
    while pending:
        key, equals, value = pending.pop().partition("=")
        if not equals and pending and pending[-1].startswith("="):
            value = pending.pop()[1:]
        if not value and not pending:
            raise ValueError(f"The option {key!r} has no value. Write {key}=VALUE.")
        options[key.strip()] = _unquoted((value or pending.pop()).strip())
    return options


def _unquoted(value: str) -> str:
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"
    return value[1:-1] if quoted else value
