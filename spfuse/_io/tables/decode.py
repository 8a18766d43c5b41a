"""From a file to its bytes, and from bytes to text."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from spfuse._errors import InputError
from spfuse._io.tables.grid import check_bytes, quote

_BLOCK = 2**24
_MARKS = (  # UTF-32's mark starts with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = [
    *(f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 949, 950)),
    *("gb18030", "euc_jp", "koi8_r", "mac_roman", "cp850"),
]
_GARBLED = re.compile(  # signs and capitals where a word would not have them
    r"\ufffd|[^\W\d][¡-©«-³µ-¹»-¿†‡\u02c6‰Ÿ][^\W\d]|[a-z][ŽŠŒŸ]|[³¹][a-z]|[£¯][^\W\d]{2}"
)
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or one with a password",
    b"%PDF": "a PDF document",
    b"SQLite format": "a database",
    b"BZh91": "packed with bzip2",
    b"\xfd7zXZ": "packed with xz",
    b"ARROW1": "an Arrow file",
    b"<stata_dta>": "a Stata file",
    b"$FL2": "an SPSS file",
}
_SAVE_AS = "Save the table as CSV, xlsx or Parquet."


def load(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip."""
    try:
        check_bytes(path.stat().st_size)
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"The file cannot be opened: {reason}. Check its path.") from error
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        # The trailer's size can be false, so measure first, holding one block at a time.
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            size = 0
            while block := stream.read(_BLOCK):
                size += len(block)
                check_bytes(size)
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"The gzip file is damaged ({error}). Copy or pack it again.") from error


def decode(data: bytes, encoding: str | None) -> tuple[str, str | None]:
    """The text, with "\\n" for every line end, and the name of the code page if it was a guess."""
    for start, kind in _FOREIGN.items():
        if data.startswith(start):
            raise InputError(f"The file is {kind}. {_SAVE_AS}")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    name, guess = encoding or marked or _unmarked_utf16(data) or "utf-8", None
    if name == "utf-8":
        _refuse_binary(data)
    try:
        text = data.decode(name)
    except UnicodeDecodeError as error:
        if encoding or name != "utf-8" or _mostly_utf8(data):
            raise _undecodable(error, name) from error
        guess = _code_page(data)
        if guess is None:
            raise _undecodable(error, name) from error
        text = data.decode(guess)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{encoding!r} is not a known encoding. Try encoding='utf-8' or encoding='cp1252'."
        ) from error
    if re.match(r"\W{0,9}(<(!doctype|html|\?xml|table)\b|\{\s*\"[^\"]*\"\s*:)", text[:200], re.I):
        raise InputError(f"The file is a web page, XML or JSON. {_SAVE_AS}")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").replace("\0", ""), guess


def _refuse_binary(data: bytes) -> None:
    start = data[:4096]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > 2 + len(start) / 50:
        raise InputError(f"The file is not text, xlsx or Parquet. {_SAVE_AS}")


def _unmarked_utf16(data: bytes) -> str | None:
    """In UTF-16 every second byte of digits, separators and line ends is zero."""
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) <= max(min(len(data), 4096) / 20, 4 * min(even, odd)):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _mostly_utf8(data: bytes) -> bool:
    """Whether this is UTF-8 with stray bytes, which any one code page would garble."""
    text = data.decode("utf-8", "replace")
    broken = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - broken >= broken


def _code_page(data: bytes) -> str | None:
    """The likeliest code page, judged on the fields that are not ASCII."""
    from charset_normalizer import from_bytes

    lines = [line for line in data.splitlines() if not line.isascii()][:2000]
    fields = dict.fromkeys(re.split(rb"[,;\t\n]", b"\n".join(lines)))
    sample = b" ".join(field for field in fields if not field.isascii())
    names = [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]
    # Lone accents among ASCII letters say little, and the Western page is by far the commonest.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    if 2 * in_runs < len(re.findall(rb"[\x80-\xff]", sample)):
        western = sample.decode("cp1252", "replace")
        if not _GARBLED.search(western):
            names.insert(0, "cp1252")
    for name in [*names, "cp1252"]:
        try:
            data.decode(name)
        except UnicodeDecodeError:
            continue
        return name
    return None


def _undecodable(error: UnicodeDecodeError, name: str) -> InputError:
    data = error.object
    before = data[: error.start].decode(name, "replace")
    after = data[error.start : error.start + 40].decode(name, "replace")
    line = 1 + before.count("\n") + before.count("\r") - before.count("\r\n")
    value = re.split(r"[,;\t\r\n]", before[-40:])[-1] + re.split(r"[,;\t\r\n]", after)[0]
    return InputError(
        f"Line {line} is not valid {name.removesuffix('-sig').upper()}: byte "
        f"0x{data[error.start]:02X} in {quote(value)}. Retype that value, or name the file's "
        "encoding, such as encoding='cp1252'."
    )
