"""Load a saved executable onto a device, which may be another of the kind that it was compiled for."""

import io
import pickle
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.backend import get_compile_options
from jax.stages import Compiled
from jaxlib.xla_client import DeviceList

from ..tracing import own_settings


class Saved(NamedTuple):
    content: bytes
    in_tree: Any
    out_tree: Any
    device_id: int


def saved(compiled: Compiled, device: jax.Device) -> Saved:
    content, in_tree, out_tree = serialize_executable.serialize(compiled)
    return Saved(content, in_tree, out_tree, device.id)


def loaded(executable: Saved, device: jax.Device) -> Compiled:
    """This may fail in any way, since JAX does not promise to move an executable."""
    content, in_tree, out_tree, device_id = executable
    with own_settings():
        if device.id == device_id:
            return serialize_executable.deserialize_and_load(
                content, in_tree, out_tree, device.client, [device]
            )
        parts = _Mover(content, device).load()
        # Later versions of JAX save a format number first, and the constants last.
        unloaded, arguments, no_kwargs, constants = (*parts, []) if len(parts) == 3 else parts[1:]
        if unloaded.xla_executable.local_devices() != [device]:
            raise RuntimeError(f"The executable did not move to {device}.")
        return Compiled(
            unloaded.load(), constants, in_tree.unflatten(arguments), out_tree, no_kwargs=no_kwargs
        )


class _Mover(pickle.Unpickler):
    """Reassigns the device, as JAX's persistent cache does."""

    def __init__(self, content: bytes, device: jax.Device) -> None:
        super().__init__(io.BytesIO(content))
        self._device = device

    def persistent_load(self, reference: tuple[Any, ...]) -> object:
        device = self._device
        if reference[0] == "exec":
            options = get_compile_options(1, 1, np.array([[device.id]]), backend=device.client)
            return device.client.deserialize_executable(reference[1], DeviceList((device,)), options)
        return {"device": device, "client": device.client}[reference[0]]
