"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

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


class Progress:
    def __init__(self, pairs: int) -> None:
        self.total, self.done = pairs, 0
        self._began, self._next_line = time.monotonic(), _FIRST_LINE_SECONDS
        self._bar: Any = None
        if sys.stderr is not None and sys.stderr.isatty():
            from tqdm import tqdm

            self._bar = tqdm(
                total=pairs, unit=" pairs", unit_scale=True, leave=False, miniters=0, smoothing=0.05
            )

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def advance(self, pairs: int) -> None:
        """Also called with 0, to show that the run is alive."""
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
        rate = self.done / seconds
        return (
            f"{self.done / self.total:.0%}: {self.done:,} of {self.total:,} pairs, {rate:,.0f} pairs/s, "
            f"{duration((self.total - self.done) / rate)} left."
        )
