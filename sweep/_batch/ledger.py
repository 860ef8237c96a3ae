"""The records that say which chunks are done. A record follows its data, and holds each file's checksum."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path

from .files import write_together

GROUP = "progress"
# The records that are not a chunk's.
CONSTANTS, CONCLUSIONS = "constants", "conclusions"


@dataclass(frozen=True)
class Record:
    # Size and CRC-32, by path within the store.
    files: dict[str, list[int]]
    points: int = 0
    counts: dict[str, int] = field(default_factory=dict)
    device: str = ""


def checksums(contents: Mapping[str, bytes]) -> dict[str, list[int]]:
    return {key: [len(content), zlib.crc32(content)] for key, content in contents.items()}


@dataclass(frozen=True)
class Ledger:
    store: Path

    def path(self, name: int | str) -> Path:
        return self.store / GROUP / f"{name}.json"

    def write(self, name: int | str, record: Record, contents: Mapping[str, bytes]) -> None:
        files = {self.store / key: content for key, content in contents.items()}
        write_together(files | {self.path(name): json.dumps(asdict(record)).encode()})

    def read(self, name: int | str, *, thorough: bool) -> Record | None:
        """The record, if its files have the right sizes and, when `thorough`, the right checksums."""
        try:
            fields = json.loads(self.path(name).read_bytes())
            record = Record(*(fields[key] for key in ("files", "points", "counts", "device")))
            sound = all(self._matches(key, size, crc, thorough) for key, (size, crc) in record.files.items())
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
            return None
        return record if sound else None

    def _matches(self, key: str, size: int, crc: int, thorough: bool) -> bool:
        file = self.store / key
        return file.stat().st_size == size and (not thorough or zlib.crc32(file.read_bytes()) == crc)
