"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

import shutil
import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_FIRST_LINE_SECONDS, _LONGEST_GAP_SECONDS = 5.0, 60.0
_LEAST_LANDINGS = 3
# Not tqdm's own estimate, which would count compiling as work.
_BAR = "{l_bar}{bar}| {elapsed}{postfix}"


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


def _bar(pairs: int) -> "tqdm | None":
    from tqdm import tqdm

    # Left to itself, tqdm draws nothing on a terminal that reports a size of 0.
    columns, rows = shutil.get_terminal_size()
    return tqdm(total=pairs, leave=False, miniters=0, ncols=columns - 1, nrows=rows, bar_format=_BAR)


class Progress:
    def __init__(self, pairs: int) -> None:
        self.total, self.done = pairs, 0
        self._began, self._next_line = time.monotonic(), _FIRST_LINE_SECONDS
        # The working time and the pairs done, as each chunk landed.
        self._landings: list[tuple[float, int]] = []
        # Seconds spent compiling, and the time of day at which the last stretch of it ended.
        self._compiling, self._compiled_until = 0.0, time.time()
        self._monitoring = getattr(sys.modules.get("jax"), "monitoring", None)
        if self._monitoring:
            self._monitoring.register_event_time_span_listener(self._note_compiling)
        self._bar = _bar(pairs) if sys.stderr is not None and sys.stderr.isatty() else None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def advance(self, pairs: int) -> None:
        """Also called with 0, to show that the run is alive."""
        self.done += pairs
        if pairs:
            self._landings.append((self.seconds - self._compiling, self.done))
        if self._bar is not None:
            self._bar.set_postfix_str(self._outlook().lstrip(", "), refresh=False)
            self._bar.update(pairs)
        elif (seconds := self.seconds) >= self._next_line and self.done < self.total:
            self._next_line = seconds + min(seconds, _LONGEST_GAP_SECONDS)
            say(self._line(seconds))

    def close(self) -> None:
        if self._monitoring:
            self._monitoring.unregister_event_time_span_listener(self._note_compiling)
        if self._bar is not None:
            self._bar.close()

    def _note_compiling(self, event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if "/compile/" in event:
            self._compiling += max(0, end_time - max(start_time, self._compiled_until))
            self._compiled_until = max(end_time, self._compiled_until)

    def _line(self, seconds: float) -> str:
        if not self.done:
            return f"No chunk finished yet, after {duration(seconds)}."
        return f"{self.done / self.total:.0%}: {self.done:,} of {self.total:,} pairs{self._outlook()}."

    def _outlook(self) -> str:
        """From the first chunk on, since the time before it goes on starting up. Nothing until it is fair."""
        if len(self._landings) < _LEAST_LANDINGS:
            return ""
        (began, before), (last, _) = self._landings[0], self._landings[-1]
        if last - began <= min(_FIRST_LINE_SECONDS, 1):
            return ""
        rate = (self.done - before) / (last - began)
        return f", {rate:,.0f} pairs/s, {duration((self.total - self.done) / rate)} left"
