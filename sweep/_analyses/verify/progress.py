"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

import shutil
import sys
import time
from collections.abc import Iterator, Sequence

from tqdm import tqdm

from ..._batch.progress import counted, duration, say
from .sample import Pick

_GAP_SECONDS = 10.0


def with_progress(picks: Sequence[Pick]) -> Iterator[Pick]:
    if sys.stderr is not None and sys.stderr.isatty():
        # Left to itself, tqdm draws nothing on a terminal that reports a size of 0.
        columns, rows = shutil.get_terminal_size()
        yield from tqdm(picks, "verifying", unit="point", leave=False, ncols=columns - 1, nrows=rows)
        return
    say(f"Recomputing up to {counted(len(picks), 'point')}.")
    began = said = time.monotonic()
    for done, pick in enumerate(picks):
        if (now := time.monotonic()) > said + _GAP_SECONDS:
            say(f"{counted(done, 'point')} recomputed, after {duration(now - began)}.")
            said = now
        yield pick
