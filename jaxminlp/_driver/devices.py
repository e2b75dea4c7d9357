"""The devices of a run, on one process or many, and the one collective that links them."""

import base64
import json
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxminlp._kernels.compile import Clock

PACKET_BYTES = 4096  # a device's share of an exchange; a longer message takes a second one
_LENGTH = np.dtype("<u8")
_AXIS = "islands"
_COLLECTIVES: dict[Any, Any] = {}


class DeviceMesh:
    """The devices that ``solve(devices=...)`` stands for. All processes call it in step."""

    def __init__(self, devices: Any, clock: Clock) -> None:
        self.devices = _devices_of(devices)
        self._clock = clock
        here = jax.process_index()
        processes = {device.process_index for device in self.devices} or {here}
        self.local = [i for i, device in enumerate(self.devices) if device.process_index == here]
        self.is_spread = len(processes) > 1
        self.leads = here == min(processes)
        if here not in processes:
            raise ValueError(
                f"devices holds no device of this process ({here}). Give jax.devices(), or call "
                "solve only on the processes that own one."
            )

    def place(self, i: int) -> Any:
        """Where a local island computes.

        CPU devices are names for the same cores, and one runs several calls at once. So their
        islands use the first, and with it the same executables.
        """
        return self.devices[self.local[0] if self.devices[i].platform == "cpu" else i]

    def gather(self, values: Sequence[Any]) -> list[Any]:
        """Every device's tree of arrays and plain data, from those of the local devices.

        From another process, a tuple comes as a list.
        """
        if not self.is_spread:
            return list(values)
        texts = list(map(encoded, values))
        framed = [np.array(len(text), _LENGTH).tobytes() + text for text in texts]
        table = self._all_gather(framed, PACKET_BYTES)
        ends = [_LENGTH.itemsize + int(np.frombuffer(row, _LENGTH, 1)[0]) for row in table]
        if max(ends) > PACKET_BYTES:
            # Powers of two keep the number of compiled sizes small.
            table = self._all_gather(framed, 1 << (max(ends) - 1).bit_length())
        rows = (row[_LENGTH.itemsize : end] for row, end in zip(table, ends, strict=True))
        return [decoded(row.tobytes()) for row in rows]

    def poll(self, value: Any) -> list[Any]:
        """What each process gives, once or more."""
        return self.gather([value] * max(1, len(self.local)))

    def _all_gather(self, framed: Sequence[bytes], width: int) -> np.ndarray:
        mesh = Mesh(np.array(self.devices), (_AXIS,))
        rows = [np.frombuffer(m[:width].ljust(width, b"\0"), np.uint8)[None] for m in framed]
        shards = jax.device_put(rows, [self.devices[i] for i in self.local])
        sharding = NamedSharding(mesh, PartitionSpec(_AXIS))
        table = jax.make_array_from_single_device_arrays((mesh.size, width), sharding, shards)
        collective = jax.shard_map(
            lambda row: jax.lax.all_gather(row, _AXIS, tiled=True),
            mesh=mesh,
            in_specs=PartitionSpec(_AXIS),
            out_specs=PartitionSpec(),
            check_vma=False,
        )
        gather = self._clock.executable(_COLLECTIVES, mesh, collective, table)
        try:
            return np.asarray(gather(table).addressable_data(0))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            raise ConnectionError(
                "Another process of this run has died or cannot be reached, so the search cannot "
                "go on. Restart all processes; with checkpoint=PATH they resume."
            ) from error


def encoded(tree: Any) -> bytes:
    """A tree of arrays and plain data, bit for bit."""
    return json.dumps(tree, default=_array_to_json).encode()


def decoded(text: bytes) -> Any:
    return json.loads(text, object_hook=_array_from_json)


def _array_to_json(value: Any) -> dict[str, Any]:
    array = np.asarray(value)
    return {"": [base64.b64encode(array.tobytes()).decode(), array.dtype.str, array.shape]}


def _array_from_json(node: dict[str, Any]) -> Any:
    if "" not in node:
        return node
    text, dtype, shape = node[""]
    return np.frombuffer(base64.b64decode(text), dtype).reshape(shape)[()]


def _devices_of(devices: Any) -> list[Any]:
    if devices is None:
        return []
    if isinstance(devices, str) and devices == "all":
        return jax.devices()
    if isinstance(devices, numbers.Integral) and not isinstance(devices, bool):
        if not 1 <= int(devices) <= jax.device_count():
            raise ValueError(
                f"devices is {devices}, but JAX sees {jax.device_count()}. Give 1 to that many; "
                "to split a CPU, set JAX_NUM_CPU_DEVICES before Python starts."
            )
        return jax.devices()[: int(devices)]
    found = list(np.ravel(np.array(devices.devices if isinstance(devices, Mesh) else devices)))
    if not all(isinstance(device, jax.Device) for device in found):
        raise TypeError(
            f'devices is {devices!r}. Give a list such as jax.devices(), a Mesh, a count or "all".'
        )
    if not found or len(set(found)) < len(found) or len({d.platform for d in found}) > 1:
        raise ValueError(
            f"devices is {devices!r}. Give one or more devices of one platform, each of them once."
        )
    return found
