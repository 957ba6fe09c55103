"""Tables of numbers as people and spreadsheets save them."""

import codecs
import csv
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

from gputrack import limits
from gputrack.errors import InputError

File = str | os.PathLike[str]


def read_rows(path: File) -> Iterator[tuple[str, list[str]]]:
    """Yield "file, line N" and the cells of each row that is not blank."""
    for number, line in enumerate(re.split(r"\r\n|\r|\n", _text(Path(path))), 1):
        where, line = f"{path}, line {number}", line.strip(" \xa0")
        bare = re.sub(r'"[^"]*"', "", line)
        mark = next((mark for mark in ";\t|," if mark in bare), " ")
        if re.fullmatch(r"(-?\d+(,\d+)? +){3,}-?\d+(,\d+)?", bare):
            mark = " "  # the commas are decimal
        try:
            cells = [
                c.strip() for c in next(csv.reader([line], delimiter=mark, skipinitialspace=True))
            ]
        except csv.Error as error:
            raise InputError(f"{where} cannot be read ({error}); save it as CSV") from None
        while cells and not cells[-1]:
            cells.pop()
        if cells and not cells[0].startswith("#"):
            yield where, cells


def to_number(cell: str) -> float | None:
    """Return a cell's number, with a decimal point or comma, or None if it is text."""
    try:
        return float(cell.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return None


def number_at(where: str, cell: str) -> float:
    """Return a cell's number or NaN, and refuse all else."""
    value = to_number(cell)
    if value is None or math.isinf(value):
        raise InputError(f"{where}: {cell!r:.40} is no finite number; correct or remove the row")
    if re.fullmatch(r"-?[1-9],\d{3}", cell):
        raise InputError(f"{where}: {cell} may be a decimal or thousands; use a decimal point")
    return value


def _text(path: Path) -> str:
    try:
        if path.stat().st_size > limits.TEXT_FILE_BYTES:
            raise InputError(f"{path} is over {limits.TEXT_FILE_BYTES} bytes; split it")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}; check the path") from None
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding).rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line} is not Unicode; save the file as UTF-8") from None
