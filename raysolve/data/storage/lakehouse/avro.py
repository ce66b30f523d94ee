"""Enough of Avro's container files to read Iceberg's manifests."""

import io
import json
import struct
import zlib
from collections.abc import Iterator
from typing import Any

_SYNC_BYTES = 16
_FLOATS = {"float": struct.Struct("<f"), "double": struct.Struct("<d")}


def records(content: bytes) -> Iterator[dict[str, Any]]:
    """Damage raises a ValueError, a LookupError, an EOFError or zlib's error."""
    if not content.startswith(b"Obj\x01"):
        raise ValueError("a manifest is not an Avro file")
    file = _Decoder(content[4:], {})
    header = file.value({"type": "map", "values": "bytes"})
    schema, codec = json.loads(header["avro.schema"]), header.get("avro.codec", b"null").decode()
    sync, named = file.take(_SYNC_BYTES), dict(_named_types(schema))
    while not file.is_done:
        count, block = file.long(), _Decoder(_decompressed(file.value("bytes"), codec), named)
        if file.take(_SYNC_BYTES) != sync:
            raise ValueError("a block of a manifest does not end where it should")
        yield from (block.value(schema) for _ in range(count))


class _Decoder:
    def __init__(self, content: bytes, named: dict[str, Any]) -> None:
        self._stream, self._size, self._named = io.BytesIO(content), len(content), named

    @property
    def is_done(self) -> bool:
        return self._stream.tell() == self._size

    def take(self, count: int) -> bytes:
        if not 0 <= count <= self._size or len(content := self._stream.read(count)) != count:
            raise EOFError("a manifest is cut short")
        return content

    def long(self) -> int:
        number = shift = 0
        while (byte := self.take(1)[0]) & 0x80:
            number, shift = number | (byte & 0x7F) << shift, shift + 7
        number |= byte << shift
        return (number >> 1) ^ -(number & 1)

    def value(self, schema: Any) -> Any:
        if isinstance(schema, list):  # a union
            return self.value(schema[self.long()])
        match kind := schema if isinstance(schema, str) else schema["type"]:
            case "null":
                return None
            case "int" | "long" | "enum":
                return self.long()
            case "boolean":
                return self.take(1) != b"\0"
            case "float" | "double":
                return _FLOATS[kind].unpack(self.take(_FLOATS[kind].size))[0]
            case "bytes":
                return self.take(self.long())
            case "string":
                return self.take(self.long()).decode()
            case "fixed":
                return self.take(schema["size"])
            case "record":
                return {field["name"]: self.value(field["type"]) for field in schema["fields"]}
            case "array":
                return [self.value(schema["items"]) for _ in self._items()]
            case "map":
                return {self.value("string"): self.value(schema["values"]) for _ in self._items()}
        return self.value(self._named[kind.rpartition(".")[2]])

    def _items(self) -> Iterator[int]:
        while count := self.long():
            if count < 0:
                self.long()  # the size of these items in bytes
            yield from range(abs(count))


def _named_types(schema: Any) -> Iterator[tuple[str, Any]]:
    """Those that a schema defines, and may later refer to by name."""
    if isinstance(schema, dict) and schema.get("type") in ("record", "enum", "fixed"):
        yield schema["name"].rpartition(".")[2], schema
    if isinstance(schema, dict | list):
        for inner in schema.values() if isinstance(schema, dict) else schema:
            yield from _named_types(inner)


def _decompressed(block: bytes, codec: str) -> bytes:
    import pyarrow as pa

    match codec:
        case "null":
            return block
        case "deflate":
            return zlib.decompress(block, -zlib.MAX_WBITS)
        case "zstandard":
            return pa.CompressedInputStream(pa.BufferReader(block), "zstd").read()
        case "snappy":  # it starts with its size, as a varint with no sign; a checksum follows it
            halved = _Decoder(block, {}).long()
            size = 2 * halved if halved >= 0 else -2 * halved - 1
            return pa.decompress(block[:-4], size, "snappy", asbytes=True)
    raise ValueError(f"a manifest is compressed with {codec}, which is not read")
