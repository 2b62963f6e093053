"""Loopback ports for servers that cannot be told to choose their own."""

import random
import socket

HOST = "127.0.0.1"
# Below the range that systems give to outgoing connections, one of which could
# otherwise take a broker's port while the broker restarts.
CANDIDATES = range(20_000, 32_000)

_handed_out: set[int] = set()


def is_free(port: int) -> bool:
    try:
        socket.create_server((HOST, port)).close()
    except OSError:
        return False
    return True


def free_port() -> int:
    """A port that is free now, and that this process has not been given before."""
    while True:
        port = random.SystemRandom().choice(CANDIDATES)
        if port not in _handed_out and is_free(port):
            _handed_out.add(port)
            return port
