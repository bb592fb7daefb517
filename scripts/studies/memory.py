"""The peak memory of a process, from its status. Its rusage would count its parent's too."""

from __future__ import annotations

import re
from pathlib import Path

STATUS = "/proc/self/status"
# A statement for another process. The line is written at once, so that ranks do not mix theirs.
PRINT_PEAK = f"sys.stderr.write(next(s for s in open('{STATUS}') if s.startswith('VmHWM')))"


def peaks_in(text: str) -> int:
    """The sum of all that are printed there, in bytes."""
    return 1024 * sum(map(int, re.findall(r"VmHWM:\s*(\d+)", text)))


def peak() -> int:
    return peaks_in(Path(STATUS).read_text())
