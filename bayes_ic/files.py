"""Writing files whole or not at all, and keeping text from becoming a spreadsheet formula."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

type PathLike = str | os.PathLike[str]


@contextmanager
def atomically(path: PathLike) -> Iterator[Path]:
    """Yield a draft beside ``path``, which replaces it only if the block finishes."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist.")
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def csv_text(table: Any) -> str:
    """A DataFrame as CSV. Text that a spreadsheet would run gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and (
            value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r")
        )
        return f"'{value}" if risky else value

    safe = table.apply(
        lambda own: own if own.dtype.kind in "fiub" else own.astype(object).map(inert)
    )
    return str(safe.rename(columns=inert).to_csv(index=False, lineterminator="\n"))
