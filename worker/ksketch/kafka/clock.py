"""Time, as the stages' loops see it. A test gives them a clock that it moves itself."""

import threading
import time


class Clock:
    def monotonic(self) -> float:
        """Seconds, for measuring."""
        return time.monotonic()

    def now(self) -> int:
        """Epoch milliseconds."""
        return time.time_ns() // 1_000_000

    def sleep(self, seconds: float, unless: threading.Event | None = None) -> None:
        """Ends early when the event is set."""
        if unless is None:
            time.sleep(seconds)
        else:
            unless.wait(seconds)
