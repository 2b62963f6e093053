"""Values that their producer compressed by itself, and not through Kafka."""

import gzip
import zlib
from io import BytesIO
from typing import Any

from ksketch.errors import BadRecordError

_GZIP, _ZSTD = b"\x1f\x8b\x08", b"\x28\xb5\x2f\xfd"
SIGNATURES = (_GZIP, _ZSTD)
_STEP = 1 << 16


class DamagedError(BadRecordError):
    """The value starts as a compressed one does, but is not one."""


def inflate(payload: bytes, largest: int) -> bytes:
    """Gives up just past `largest` bytes, however many more there are."""
    return _gunzip(payload, largest) if payload.startswith(_GZIP) else _unzstd(payload, largest)


def _gunzip(payload: bytes, largest: int) -> bytes:
    try:
        return _read_all(gzip.GzipFile(fileobj=BytesIO(payload)), largest)
    except (OSError, EOFError, zlib.error):
        raise DamagedError("the gzip data is damaged or cut short") from None


def _unzstd(payload: bytes, largest: int) -> bytes:
    import zstandard

    try:
        # Only the reader can stop at a size, and only the other call notices a frame that is cut short or followed.
        decompressor = zstandard.ZstdDecompressor()
        data = _read_all(decompressor.stream_reader(payload), largest)
        frame = decompressor.decompressobj()
        frame.decompress(payload)
    except zstandard.ZstdError:
        raise DamagedError("the zstd data is damaged") from None
    if not frame.eof or frame.unused_data:
        raise DamagedError("the zstd data is not one whole frame")
    return data


def _read_all(stream: Any, largest: int) -> bytes:
    data = bytearray()
    while chunk := stream.read(_STEP):
        data += chunk
        if len(data) > largest:
            raise BadRecordError("larger than limits.record_size once it is inflated")
    return bytes(data)
