"""What the command prints, in words that suit a command line."""

from __future__ import annotations

import ast
import os
import re
import shlex
import sys
from argparse import Namespace
from collections.abc import Collection
from typing import TextIO

_QUOTED = r"""'[^']*'|"[^"]*\""""
_VALUE = rf"{_QUOTED}|\[[^\]]*\]|\([^)]*\)|True|False|None|\.\.\.|-?\d+(?:\.\d+)?"
# Quoted text is matched first, so that the user's own values are never rewritten.
_ARGUMENT = re.compile(rf"(?<!\w)(?:{_QUOTED})|(?<![\w-])([a-z_]+)=({_VALUE})?")
_RENAMED = {"n_jobs": "jobs"}
_PHRASES = {
    "n_jobs must": "--jobs must",
    "seed must": "--seed must",
    "Use the original result, or a file from save(path, data=True)": "Fit it without --no-data",
    "draws must": "--draws must",
    ", or call refit() first": "",
    "Pass weights=, a column's name or numbers": "Name their column with --weights",
    " to fuse()": "",
    "cov_kwds={'groups': ...}, a column or an array": "--cov-option groups=COLUMN, a column",
    "cov_kwds={'cutoff': ...}": "--cov-option cutoff=DISTANCE",
    "'use_t': True in cov_kwds": "--cov-option use_t=true",
    "cov_kwds": "--cov-option",
    "a GeoDataFrame, or": "--map, or",
    " or the data's index": "",
    "; convert it with pd.to_numeric": "; name it in --numbers",
    "fit(RegionSearch(select=True))": "--option select=true",
    "RegionSearch(select=True)": "--option select=true",
    "FusedLasso(sparsity=1)": "--method lasso --option sparsity=1",
    ", nor defined where the model is made": ", nor numpy's, as in np.log(x)",
}


class Console:
    """Results go to standard output. Warnings and errors go to standard error, a line each."""

    def __init__(self, options: Namespace) -> None:
        self.quiet, self._flags = options.quiet, set(vars(options))
        self._seen: set[str] = set()

    def say(self, text: str) -> None:
        """Print, unless the user asked for quiet."""
        if not self.quiet:
            emit(text + "\n", sys.stdout)

    def reworded(self, summary: str) -> str:
        """The summary, with the remedies in its notes given as flags."""
        tables, heading, notes = summary.partition("\nNotes:\n")
        return tables + heading + as_flags(notes, self._flags)

    def warning(self, message: str) -> None:
        if message not in self._seen:
            self._seen.add(message)
            self._complain("warning", message)

    def error(self, message: str) -> None:
        self._complain("error", message)

    def _complain(self, kind: str, message: str) -> None:
        lines = [line.strip() for line in message.splitlines()]
        line = " ".join(line for line in lines if line.strip("^"))  # patsy underlines with carets
        shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
        emit(f"spfuse: {kind}: {as_flags(shown, self._flags)}\n", sys.stderr)


def emit(text: str, stream: TextIO | None) -> None:
    """Write whatever the stream can encode. If its reader has left, the work goes on."""
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())  # else exit flushes it again
        if not isinstance(error, BrokenPipeError) and stream is sys.stdout:
            raise


def as_flags(message: str, flags: Collection[str]) -> str:
    """Reword a remedy such as ``decimal=','`` as the flag that the command has for it."""

    def flag(match: re.Match[str]) -> str:
        name, text = _RENAMED.get(match[1], match[1]), match[2]
        if name == "missing" and not re.fullmatch(r".(drop|raise).", text or ""):
            name = "missing_values"
        if name not in flags:
            return match[0]
        if name == "dayfirst":
            words = {"True": "--dayfirst", "False": "--monthfirst"}
            return words.get(text, "--dayfirst or --monthfirst")
        return " ".join([f"--{name.replace('_', '-')}", *_words(text)])

    for phrase, replacement in _PHRASES.items():
        wrapped = r"\s+".join(map(re.escape, phrase.split(" ")))
        message = re.sub(wrapped, replacement, message)
    return _ARGUMENT.sub(flag, message)


def _words(text: str | None) -> list[str]:
    """A Python value as the words that a shell would pass."""
    try:
        value = ast.literal_eval(text or "()")
    except (ValueError, SyntaxError):
        return [str(text)]
    items = value if isinstance(value, list | tuple) else [value]
    words = ["..." if item is ... else "tab" if item == "\t" else str(item) for item in items]
    return [f"'{word}'" if word in (",", ".") else shlex.quote(word) for word in words]
