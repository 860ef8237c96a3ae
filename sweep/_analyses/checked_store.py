"""A zarr store that names a torn chunk, where zarr would raise its codec's error."""

from numcodecs import Zstd
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore

from .._batch.metadata import ROOT, read_json
from .._errors import InputError


class CheckedStore(LocalStore):
    """For what no record has vouched for: a copy made by xarray, or a store too large to check at once."""

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        content = await super().get(key, prototype, byte_range)
        name, _, rest = key.partition("/")
        if content is not None and byte_range is None and rest.startswith("c") and self._is_zstd(name):
            try:
                Zstd().decode(content.to_bytes())
            except (RuntimeError, ValueError):
                raise InputError(
                    f"{self.root} is damaged: the file {key} of {name} is torn. `sweep run`, or whichever "
                    "command made the store, mends it when run again. If this is a copy, make it again."
                ) from None
        return content

    def _is_zstd(self, name: str) -> bool:
        codecs = (read_json(self.root / name / ROOT) or {}).get("codecs", [{}])
        return codecs[-1].get("name") == "zstd"
