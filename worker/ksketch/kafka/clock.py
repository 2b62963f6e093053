"""Time, as all that talks to Kafka sees it. A test gives them a clock that it moves itself."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait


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

    def returns_within(self, seconds: float, call: Callable[[], None]) -> bool:
        """Raises what the call raises. One that takes longer is left behind, on a thread of its own."""
        outcome: Future[None] = Future()

        def run() -> None:
            try:
                call()
                outcome.set_result(None)
            except Exception as error:
                outcome.set_exception(error)

        threading.Thread(target=run, name="abandonable", daemon=True).start()
        if wait([outcome], seconds).not_done:
            return False
        outcome.result()
        return True
