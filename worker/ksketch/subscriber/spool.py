"""Room for the sketches that roll-ups set aside: in memory at first, then in a temporary file."""

import tempfile
import threading
import weakref
from collections.abc import Callable

from ksketch.errors import UsageError

_IN_MEMORY = 32 * 2**20
# A spool's room is freed with its last user. So it takes no new ones past this size, or a busy server's never would be.
_FULL = 256 * 2**20


class Spool:
    """Bytes are appended, and read back by position. Any thread may use it."""

    def __init__(self) -> None:
        self.size = 0
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, prefix="ksketch-")  # noqa: SIM115 (closed below)
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def append(self, data: bytes) -> int:
        with self._lock:
            position = self.size
            try:
                self._file.seek(position)
                self._file.write(data)
                self._file.flush()
            except OSError as error:
                raise UsageError(
                    f"A roll-up this large needs a temporary file, which cannot be written: {error.strerror}. "
                    "Set TMPDIR to a folder with room, or choose a shorter range."
                ) from None
            self.size += len(data)
            return position

    def read(self, position: int, size: int) -> bytes:
        with self._lock:
            self._file.seek(position)
            return self._file.read(size)


_newest: Callable[[], Spool | None] = lambda: None  # noqa: E731 (stands in for a dead weak reference)


def shared_spool() -> Spool:
    """One for all roll-ups, since a query can have more groups than a process can have files."""
    global _newest
    spool = _newest()
    if spool is None or spool.size > _FULL:
        spool = Spool()
        _newest = weakref.ref(spool)
    return spool
