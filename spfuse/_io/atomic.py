"""Write a file so that a failure leaves the old one whole."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spfuse._errors import FileError, SpfuseError
from spfuse._util.options import check_path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path of the same name, and move it to ``path`` once it is written."""
    check_path(path)
    target = Path(os.path.realpath(os.path.expanduser(path)))
    try:
        with tempfile.TemporaryDirectory(prefix=".spfuse-", dir=target.parent) as folder:
            scratch = Path(folder, target.name)
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            if target.is_file():
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
    except SpfuseError:
        raise
    except OSError as error:
        remedy = "Check that its folder exists, can be written to and has room."
        raise FileError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from error
