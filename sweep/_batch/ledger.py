"""The records that say which chunks are done. A record follows its data, and holds each file's checksum."""

import json
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path

from .files import names_in, write_together

GROUP = "progress"
# The records that are not a chunk's.
CONSTANTS, CONCLUSIONS = "constants", "conclusions"


@dataclass(frozen=True)
class ChunkRecord:
    # Size and CRC-32, by path within the store.
    files: dict[str, list[int]]
    points: int = 0
    counts: dict[str, int] = field(default_factory=dict)
    device: str = ""
    # Of the claims behind its flags, and of sweep. Version 0.1.0 wrote neither.
    revision: str = ""
    version: str = ""


@dataclass(frozen=True)
class Entry:
    """What a record and its files come to."""

    # None unless the results are all there. The revisable ones are not counted.
    record: ChunkRecord | None
    # The arrays with a file that is missing, torn or stale.
    damaged: frozenset[str] = frozenset()
    # Whether the revisable arrays have to be worked out again.
    outdated: bool = False


def checksums(contents: Mapping[str, bytes]) -> dict[str, list[int]]:
    return {key: [len(content), zlib.crc32(content)] for key, content in contents.items()}


@dataclass(frozen=True)
class Ledger:
    store: Path
    revision: str = ""
    revisable: tuple[str, ...] = ()

    def path(self, name: int | str) -> Path:
        return self.store / GROUP / f"{name}.json"

    def write(self, name: int | str, record: ChunkRecord, contents: Mapping[str, bytes]) -> None:
        files = {self.store / key: content for key, content in contents.items()}
        write_together(files | {self.path(name): json.dumps(asdict(record)).encode()})

    def entries(self, names: Iterable[int | str], *, thorough: bool) -> dict[int | str, Entry]:
        """Of those that have a record. Files are checked by size and, when `thorough`, by checksum."""
        present = names_in(self.store / GROUP)
        return {name: self._entry(name, thorough) for name in names if self.path(name).name in present}

    def read(self, name: int | str, *, thorough: bool) -> ChunkRecord | None:
        return self.entries([name], thorough=thorough).get(name, Entry(None)).record

    def record(self, name: int | str) -> ChunkRecord:
        """As written, unchecked."""
        fields = json.loads(self.path(name).read_bytes())
        later = fields.get("revision", ""), fields.get("version", "")
        return ChunkRecord(fields["files"], fields["points"], fields["counts"], fields["device"], *later)

    def _entry(self, name: int | str, thorough: bool) -> Entry:
        revisable = set(self.revisable if isinstance(name, int) else ())
        try:
            record = self.record(name)
            outdated = bool(revisable) and record.revision != self.revision
            damaged = set()
            for key, (size, crc) in record.files.items():
                array = key.partition("/")[0]
                if outdated and array in revisable:
                    sound = not (self.store / key).exists()
                else:
                    sound = self._matches(key, size, crc, thorough)
                damaged |= set() if sound else {array}
        except FileNotFoundError:
            return Entry(None)
        except (ValueError, KeyError, TypeError, AttributeError):
            return Entry(None, frozenset([GROUP]))
        return Entry(None if damaged - revisable else record, frozenset(damaged), outdated or bool(damaged))

    def _matches(self, key: str, size: int, crc: int, thorough: bool) -> bool:
        file = self.store / key
        try:
            return file.stat().st_size == size and (not thorough or zlib.crc32(file.read_bytes()) == crc)
        except FileNotFoundError:
            return False
