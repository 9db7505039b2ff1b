"""Numbers in text files, as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from .._checks import warn
from . import kind_of, read_values
from .source import FileError, Source

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_SEPARATORS = re.compile(r"""[\s,;|"'\[\]]+""")
# What spreadsheets and programs write for a missing number.
_MISSING = re.compile(r"[+-]?(nan|inf|infinity|n/?a|null|none|#[a-z/0]+[!?]|#n/a)", re.IGNORECASE)
_ANGLE_COLUMN = re.compile(r"angle|theta|deg|winkel", re.IGNORECASE)
_LARGEST_FILE = 2**26


def _decode(raw: bytes) -> str:
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    if b"\0" in raw:
        return raw.decode(
            "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le", "replace"
        )
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")  # Digits are the same in every code page.


def _is_data(line: str) -> bool:
    """A first row with a bad cell must raise an error, and not pass for a header."""
    fields = [field for field in _SEPARATORS.split(line) if field]
    numbers = sum(bool(_NUMBER.fullmatch(field) or _MISSING.fullmatch(field)) for field in fields)
    return 2 * numbers > len(fields)


def _without_words(lines: list[str]) -> list[str]:
    """The lines without the columns that hold words throughout, such as file names."""
    filled = [line for line in lines if line.strip(" \t,;|\"'")]
    mark = next((mark for mark in ";\t|," if filled and mark in filled[-1]), " ")

    def cells(line: str) -> list[str]:
        return next(csv.reader([line], delimiter=mark, skipinitialspace=True))

    def words(line: str) -> list[bool]:
        return [bool(cell.strip()) and not _is_data(cell) for cell in cells(line)]

    pattern = words(filled[-1]) if len(filled) > 1 else []
    if all(pattern) or not any(pattern) or words(filled[-2]) != pattern:
        return lines

    def shortened(line: str) -> str:
        if len(row := cells(line)) != len(pattern):
            return line
        left = (cell for cell, word in zip(row, pattern, strict=True) if not word)
        return mark.join(f'"{cell}"' if mark in cell else cell for cell in left)

    return [shortened(line) if line else line for line in lines]


def _lines(path: Path) -> tuple[str, list[tuple[int, str]]]:
    """The last header line, and the numbered lines of data."""
    if path.stat().st_size > _LARGEST_FILE:
        raise FileError("it is too large for a table of numbers.")
    text = unicodedata.normalize("NFKC", _decode(path.read_bytes())).replace("\u2212", "-")
    text = re.sub("[\ufeff\u200b\x1a\u00b0]", "", text)
    kept = [re.split(r"#(?![A-Z/0]+[!?]|N/A)|%|//", raw)[0].strip() for raw in text.splitlines()]
    header = ""
    lines: list[tuple[int, str]] = []
    for number, line in enumerate(_without_words(kept), 1):
        if not line.strip(" \t,;|\"'[]"):
            continue
        if lines or _is_data(line):
            lines.append((number, line))
        else:
            header = line
    if not lines:
        raise FileError("it has no line of numbers. Give one number on each line.")
    return header, lines


def _commas_are_decimal(header: str, lines: list[str], vector: bool) -> bool:
    text = "\n".join(lines)
    if re.search(r"[;|\t]", text) or re.search(r'"[+-]?\d+,\d+(e[+-]?\d+)?"', text, re.IGNORECASE):
        return True
    if "." in text or re.search(r",(\s|$)|\s,|,[^\s,]*,", text) or "," not in text:
        return False
    # Left: tokens such as 12,5. Spaces between them, or a line without one, make it a decimal.
    if any(len(line.split()) > 1 or "," not in line for line in lines):
        return True
    whole, fraction = zip(*(line.split(",") for line in lines), strict=True)
    if "," in header.strip(",") or len(lines) == 1:
        return False
    if not vector:
        return set(whole) <= {"0", "-0"}
    if len(set(fraction)) > 1 and _counts([_parse(0, field) for field in whole]):
        raise FileError(
            f"{lines[-1]!r} may be one number with a decimal comma, or a row number and an angle. "
            "Use decimal points, or add a header that names the columns."
        )
    return True


def _counts(column: list[float] | np.ndarray) -> bool:
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _parse(line: int, field: str) -> float:
    if not _NUMBER.fullmatch(field) or not np.isfinite(float(field)):
        raise FileError(f"line {line} has {field!r}, which is not a number. Correct or remove it.")
    return float(field)


def _read(path: Path, vector: bool) -> tuple[str, list[list[float]]]:
    header, lines = _lines(path)
    decimal = _commas_are_decimal(header, [line for _, line in lines], vector)
    rows = []
    for number, line in lines:
        if decimal and '"' in line and not re.search(r"[;|\t]", line):
            line = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace(",", "."), line)
        elif decimal:
            line = line.replace(",", ".")
        fields = _SEPARATORS.split(line)
        rows.append([_parse(number, field) for field in fields if field])
    return header, rows


def _rectangle(rows: list[list[float]]) -> np.ndarray:
    if len({len(row) for row in rows}) > 1:
        lengths = sorted({len(row) for row in rows})
        raise FileError(
            f"its rows have {lengths[0]} to {lengths[-1]} numbers. Give each row the same count."
        )
    return np.array(rows)


def _text(source: Source, vector: bool) -> tuple[str, list[list[float]]]:
    if source.name:
        raise FileError(f"a text file has no named arrays. Leave out :{source.name}.")
    return _read(source.path, vector)


def read_matrix(source: Source, dims: int = 2) -> np.ndarray:
    """A table of up to ``dims`` axes from text, an array file or a grey picture."""
    table = read_values(source) if kind_of(source.path) else _rectangle(_text(source, False)[1])
    if table.ndim == 3 and table.shape[2] == 3 and (table == table[..., :1]).all():
        table = table[..., 0]
    if table.ndim > dims or table.dtype.kind == "c" or not np.isfinite(table).all():
        raise FileError(
            f"it holds {table.dtype} of shape {table.shape}. "
            f"Give a {dims}-D table of finite numbers."
        )
    return np.atleast_2d(table).astype(np.float64)


def read_vector(source: Source) -> np.ndarray:
    """A row or a column; of several columns, the one whose header names it as angles."""
    if kind_of(source.path):
        header, table = "", read_matrix(source)
    else:
        header, rows = _text(source, True)
        # A long list may be wrapped over lines, with a shorter last one.
        wrapped = (
            len(rows[0]) > 2
            and len(rows[-1]) < len(rows[0])
            and len({len(row) for row in rows[:-1]}) == 1
        )
        table = np.concatenate(rows)[None] if wrapped else _rectangle(rows)
    names = [
        name
        for name in re.split(r"[,;|\t]" if re.search(r"[,;|\t]", header) else r"\s", header)
        if name.strip()
    ]
    named = [k for k, name in enumerate(names) if _ANGLE_COLUMN.search(name)]
    if 1 in table.shape and not (table.shape[1] == 1 and named == [1] and "," in header):
        turn = min(abs(table.size - degrees) for degrees in (180, 360)) <= 1
        if table.size > 2 and _counts(table.ravel()) and not (named or turn):
            warn(
                f"{source} holds only {table.flat[0]:g} to {table.flat[-1]:g} in steps of 1, which "
                "looks like an index. It is taken as angles; if it is not, give their column."
            )
        return table.ravel()
    if len(named) == 1 and len(names) == table.shape[1]:
        return table[:, named[0]]
    if table.shape[1] == 2 and _counts(table[:, 0]):
        return table[:, 1]
    raise FileError(f"it has {table.shape[1]} columns. Give one, or head the right one 'angle'.")
