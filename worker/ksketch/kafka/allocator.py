"""Returns freed memory to the system."""

import ctypes
import sys

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_free_memory() -> None:
    """glibc keeps what each thread has freed, so the two stages' peaks would add up. Elsewhere this does nothing."""
    if _trim is not None:
        _trim(0)
