"""Writing a file in the format of its extension, wholly or not at all."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path

from ..errors import FormulaError, LwdidError

_ALSO_SPELLED = {".htm": ".html", ".markdown": ".md"}


def save(
    path: str | os.PathLike[str], formats: Mapping[str, Callable[[], str | bytes]]
) -> None:
    """`formats` makes the file's content, for each extension. Text is written as
    UTF-8.
    """
    if not isinstance(path, (str, os.PathLike)):
        raise FormulaError(
            "export takes a file's name, such as 'effects.tex', not a "
            f"{type(path).__name__}."
        )
    extension = Path(path).suffix.lower()
    make = formats.get(_ALSO_SPELLED.get(extension, extension))
    if make is None:
        raise FormulaError(
            f"The name {os.fspath(path)!r} must end in one of {', '.join(formats)}, "
            "to set the format."
        )
    content = make()
    try:
        # so that a link stays a link
        target = Path(os.path.realpath(os.path.expanduser(path)))
        _replace(
            target,
            content.encode("utf-8", "replace") if isinstance(content, str) else content,
        )
    except (FileNotFoundError, NotADirectoryError):
        raise LwdidError(
            f"There is no folder {Path(path).parent} to write {Path(path).name} in."
        ) from None
    except OSError as error:
        raise LwdidError(
            f"{os.fspath(path)} cannot be written: {error.strerror}. "
            "Close it if another program has it open, or choose another name or folder."
        ) from None


def _replace(target: Path, content: bytes) -> None:
    if target.exists() and not os.access(target, os.W_OK):  # a rename would not ask
        raise PermissionError(errno.EACCES, "it is read-only")
    draft = target.with_name(f".lwdid-{secrets.token_hex(8)}.tmp")
    try:
        draft.write_bytes(content)
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
