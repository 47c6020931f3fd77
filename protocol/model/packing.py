"""A model, or the part that one agent needs, as the bytes that travel in a swap.

They are a SHA-256 digest, then the msgpack array [facts, {subsystem: its .npz file}]. The facts are JSON.
"""

import hashlib
import json
from collections.abc import Iterable

import msgpack

from ..errors import ModelError
from ..spec.spec_file import parse_spec
from .plant_model import PlantModel
from .subsystem_file import decode_subsystem, encode_subsystem

MAX_PACKED_BYTES = 2**30
_DIGEST_BYTES = 32


class ModelPacker:
    def __init__(self, model: PlantModel) -> None:
        facts = [model.spec.document, model.period, model.overlap, model.spectral_radius, model.id]
        self._facts = json.dumps(facts)
        self._files = {name: encode_subsystem(part) for name, part in model.subsystems.items()}

    def pack(self, subsystems: Iterable[str] | None = None) -> bytes:
        files = {name: self._files[name] for name in subsystems or self._files}
        body: bytes = msgpack.packb([self._facts, files])
        return hashlib.sha256(body).digest() + body


def unpack_model(packed: bytes, source: str) -> PlantModel:
    """It loads no code that the model names."""
    digest, body = packed[:_DIGEST_BYTES], packed[_DIGEST_BYTES:]
    try:
        if hashlib.sha256(body).digest() != digest:
            raise ValueError("its checksum differs")
        facts, files = msgpack.unpackb(body)
        document, period, overlap, radius, identity = json.loads(facts)
        parts = {name: decode_subsystem(file, source) for name, file in files.items()}
        period = None if period is None else float(period)
        return PlantModel(
            parse_spec(document, source), parts, period, int(overlap), float(radius), str(identity)
        )
    except (AttributeError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise ModelError(f"{source} is damaged ({error}).") from None
