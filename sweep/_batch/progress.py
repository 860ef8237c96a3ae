"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

import shutil
import sys
import time
from contextlib import suppress
from typing import Any

_FIRST_LINE_SECONDS, _LONGEST_GAP_SECONDS = 5.0, 60.0


def say(message: str) -> None:
    # A closed pipe or a log on a full disk must not stop the work.
    with suppress(OSError):
        print(message, file=sys.stderr, flush=True)


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def byte_size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _bar(pairs: int) -> Any:
    from tqdm import tqdm

    # Left to itself, tqdm draws nothing on a terminal that reports a size of 0.
    columns, rows = shutil.get_terminal_size()
    return tqdm(
        total=pairs, unit=" pairs", unit_scale=True, leave=False, miniters=0, ncols=columns - 1, nrows=rows
    )


class Progress:
    def __init__(self, pairs: int) -> None:
        self.total, self.done = pairs, 0
        self._began, self._next_line = time.monotonic(), _FIRST_LINE_SECONDS
        # When the first chunk landed, and its size: the time before that is mostly compilation.
        self._warm = (0.0, 0)
        self._bar = _bar(pairs) if sys.stderr is not None and sys.stderr.isatty() else None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def advance(self, pairs: int) -> None:
        """Also called with 0, to show that the run is alive."""
        if pairs and not self.done:
            self._warm = (self.seconds, pairs)
        self.done += pairs
        if self._bar is not None:
            self._bar.update(pairs)
        elif (seconds := self.seconds) >= self._next_line and self.done < self.total:
            self._next_line = seconds + min(seconds, _LONGEST_GAP_SECONDS)
            say(self._line(seconds))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _line(self, seconds: float) -> str:
        if not self.done:
            return f"No chunk finished yet, after {duration(seconds)}."
        since, before = self._warm if self.done > 2 * self._warm[1] else (0.0, 0)
        rate = (self.done - before) / max(seconds - since, 1e-3)
        return (
            f"{self.done / self.total:.0%}: {self.done:,} of {self.total:,} pairs, {rate:,.0f} pairs/s, "
            f"{duration((self.total - self.done) / rate)} left."
        )
