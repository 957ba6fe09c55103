"""MOTChallenge's seqinfo.ini, which states the rate that a folder of images cannot."""

import re
from pathlib import Path

from gputrack.errors import InputError
from gputrack.io.text import number_at, read_lines


def stated_rate(folder: Path) -> float | None:
    """Return the `frameRate` in the folder's seqinfo.ini, if there is one."""
    path, rates = folder / "seqinfo.ini", set()
    for where, line in read_lines(path) if path.is_file() else ():
        if stated := re.match(r"\s*framerate\s*[=:]([^;#]*)", line, re.IGNORECASE):
            rates.add(rate := number_at(where, stated[1].strip().strip("\"'")))
            if len(rates) > 1 or not rate > 0:
                raise InputError(f"{where}: frameRate={rate:g} is wrong; give one rate above 0")
    return rates.pop() if rates else None
