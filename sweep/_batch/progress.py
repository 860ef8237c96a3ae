"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from .._backend.activity import COMPILING, say

if TYPE_CHECKING:
    from tqdm import tqdm

Item = TypeVar("Item")

_FIRST_LINE_SECONDS, _LONGEST_GAP_SECONDS = 5.0, 60.0
_LEAST_LANDINGS, _ITEM_GAP_SECONDS = 3, 5.0
_COMPILING = "Compiling the model. Later runs will find it in the cache."
# Not tqdm's own estimate, which would count compiling as work.
_BAR = "{l_bar}{bar}| {elapsed}{postfix}"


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


def _bar(**settings: Any) -> "tqdm | None":
    """None unless standard error is a terminal."""
    if sys.stderr is None or not sys.stderr.isatty():
        return None
    from tqdm import tqdm

    # Left to itself, tqdm draws nothing on a terminal that reports a size of 0.
    columns, rows = shutil.get_terminal_size()
    return tqdm(leave=False, ncols=columns - 1, nrows=rows, **settings)


def with_progress(items: Iterable[Item], total: int, noun: str, done: str, opening: str) -> Iterator[Item]:
    """A log gets the `opening` line, and now and then one such as "3 of 8 points `done`"."""
    if (bar := _bar(iterable=items, total=total, unit=noun)) is not None:
        yield from bar
        return
    say(opening)
    began = said = time.monotonic()
    for count, item in enumerate(items, start=1):
        yield item
        if (now := time.monotonic()) > said + _ITEM_GAP_SECONDS and count < total:
            say(f"{count:,} of {counted(total, noun)} {done}, after {duration(now - began)}.")
            said = now


class Progress:
    def __init__(self, pairs: int) -> None:
        self.total, self.done = pairs, 0
        self._began, self._next_line = time.monotonic(), _FIRST_LINE_SECONDS
        # The working time and the pairs done, as each chunk landed.
        self._landings: list[tuple[float, int]] = []
        self._compiling_before, self._has_said_compiling = COMPILING.seconds, False
        self._bar = _bar(total=pairs, miniters=0, bar_format=_BAR)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def advance(self, pairs: int) -> None:
        """Also called with 0, to show that the run is alive."""
        self.done += pairs
        if pairs:
            self._landings.append((self.seconds - (COMPILING.seconds - self._compiling_before), self.done))
        if self._bar is not None:
            self._bar.set_postfix_str(
                "compiling" if COMPILING.is_running else self._outlook().lstrip(", "), refresh=False
            )
            self._bar.update(pairs)
        elif COMPILING.is_running and not self._has_said_compiling:
            self._has_said_compiling = True
            say(_COMPILING)
        elif (seconds := self.seconds) >= self._next_line and self.done < self.total:
            self._next_line = seconds + min(seconds, _LONGEST_GAP_SECONDS)
            say(self._line(seconds))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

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
