"""Names of columns and rows, from the .col and .row files beside a model."""

import warnings
from pathlib import Path

from jaxminlp import _limits as limits


def read_names(model: Path, suffix: str, count: int, extra: int = 0) -> list[str] | None:
    """The first ``count`` names, of which up to ``extra`` more (the objectives') may follow."""
    candidates = (model.with_suffix(suffix), model.with_suffix(suffix.upper()))
    path = next((path for path in candidates if path.is_file()), None)
    if path is None:
        return None
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            names = [line.strip() for line in file.read(limits.MAX_BYTES).split("\n")]
    except OSError as error:
        fault = f"cannot be read ({error.strerror})"
    else:
        names = [name for name in names if name]
        if count <= len(names) <= count + extra:
            return names[:count]
        fault = f"holds {len(names)} names where the model needs {count}"
    # Names change no answer, and such a file is most often left over from an earlier model.
    warnings.warn(f"{path} {fault}, so it is not used.", stacklevel=2)
    return None
