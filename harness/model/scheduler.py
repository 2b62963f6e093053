"""Virtual time, and blocking code that runs on it. Tasks are greenlets, so only the queue decides who runs next."""

import threading
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count

from greenlet import getcurrent, greenlet

from ksketch.kafka.clock import Clock

_LOOK_SECONDS = 0.5


class Crashed(BaseException):
    """Unwinds a task whose process is dead. Every client call on the way raises it again, so nothing is tidied up."""


class Task:
    __slots__ = ("ended", "greenlet", "process", "ticket")

    def __init__(self, runner: greenlet, process: "Process") -> None:
        self.greenlet, self.process = runner, process
        self.ticket = -1
        """Of the one entry in the queue that may wake it."""
        self.ended = False


class Scheduler:
    """The code that makes it is a task too. The others run whenever that one waits."""

    def __init__(self, now: float) -> None:
        self.now = now
        """Seconds since 1970."""
        self._queue: list[tuple[float, int, Task | Callable[[], None]]] = []
        self._tickets = count()
        self.processes: list[Process] = []
        self.main = self.current = Task(getcurrent(), Process(self, "main"))

    def later(self, seconds: float, action: Callable[[], None]) -> None:
        """The action must not wait."""
        heappush(self._queue, (self.now + seconds, next(self._tickets), action))

    def wake(self, task: Task, seconds: float = 0.0) -> None:
        task.ticket = next(self._tickets)
        heappush(self._queue, (self.now + seconds, task.ticket, task))

    def wait(self, seconds: float) -> None:
        """Ends early if the current task is woken."""
        task = self.current
        if task.process.dead:
            raise Crashed
        self.wake(task, seconds)
        if task is self.main:
            self._run_others()
        else:
            self.main.greenlet.switch()
            if task.process.dead:
                raise Crashed

    def close(self) -> None:
        """Ends all other tasks. The garbage collector cannot free one that is waiting."""
        for process in self.processes[1:]:
            process.kill()
        self.wait(0)

    def _run_others(self) -> None:
        while True:
            self.now, ticket, due = heappop(self._queue)
            if type(due) is not Task:
                due()
            elif due.ticket != ticket:
                continue
            elif due is self.main:
                return
            elif due.process.paused:
                self.wake(due, due.process.resumes_at - self.now + 1e-6)
            else:
                self.current = due
                try:
                    due.greenlet.switch()
                finally:
                    self.current = self.main


class Signal:
    """Wakes those who wait for something to change."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._waiting: dict[Task, None] = {}

    def notify(self) -> None:
        for task in self._waiting:
            self._scheduler.wake(task)
        self._waiting.clear()

    def wait(self, seconds: float) -> None:
        task = self._scheduler.current
        self._waiting[task] = None
        try:
            self._scheduler.wait(seconds)
        finally:
            self._waiting.pop(task, None)

    def wait_for(self, condition: Callable[[], object], seconds: float) -> bool:
        deadline = self._scheduler.now + seconds
        while not condition():
            if self._scheduler.now >= deadline - 1e-6:
                return False
            self.wait(deadline - self._scheduler.now)
        return True


class Process:
    """Tasks and clients that pause and die together. It ends when its first task returns, or when any task raises."""

    def __init__(self, scheduler: Scheduler, name: str) -> None:
        self.scheduler, self.name = scheduler, name
        self.dead = False
        self.resumes_at = 0.0
        self.returned = False
        self.result: object = None
        self.error: Exception | None = None
        self.changed = Signal(scheduler)
        """Notified when a task ends."""
        self.stall_watchers: list[Callable[[float], None]] = []
        """Each is told for how many seconds the process falls silent."""
        self.crashes_at_call: int | None = None
        """Counts down with each client call."""
        self._tasks: list[Task] = []
        scheduler.processes.append(self)

    @property
    def paused(self) -> bool:
        return self.resumes_at > self.scheduler.now and not self.dead

    def start(self, work: Callable[[], object]) -> None:
        def run() -> None:
            self.result, self.returned = work(), True
            self.kill()

        self.spawn(run)

    def spawn(self, work: Callable[[], object]) -> Task:
        def run() -> None:
            try:
                if not self.dead:
                    work()
            except Crashed:
                pass
            except Exception as error:
                if not self.dead:
                    self.error = error
                    self.kill()
            task.ended, task.ticket = True, -1
            self._tasks.remove(task)
            self.changed.notify()

        task = Task(greenlet(run, self.scheduler.main.greenlet), self)
        self._tasks.append(task)
        self.scheduler.wake(task)
        return task

    def join(self, seconds: float) -> bool:
        return self.changed.wait_for(lambda: not self._tasks, seconds)

    def pause(self, seconds: float) -> None:
        """As by SIGSTOP. The current task goes on until it next waits."""
        self.resumes_at = max(self.resumes_at, self.scheduler.now + seconds)
        for watcher in self.stall_watchers:
            watcher(self.resumes_at - self.scheduler.now)

    def kill(self) -> None:
        if self.dead:
            return
        self.dead = True
        for task in self._tasks:
            self.scheduler.wake(task)
        for watcher in self.stall_watchers:
            watcher(float("inf"))


class VirtualClock(Clock):
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    def monotonic(self) -> float:
        return self._scheduler.now

    def now(self) -> int:
        return int(self._scheduler.now * 1000)

    def sleep(self, seconds: float, unless: threading.Event | None = None) -> None:
        if unless is None:
            self._scheduler.wait(seconds)
            return
        while seconds > 0 and not unless.is_set():
            self._scheduler.wait(min(seconds, _LOOK_SECONDS))
            seconds -= _LOOK_SECONDS

    def returns_within(self, seconds: float, call: Callable[[], None]) -> bool:
        errors: list[Exception] = []

        def run() -> None:
            try:
                call()
            except Exception as error:
                errors.append(error)

        process = self._scheduler.current.process
        task = process.spawn(run)
        if not process.changed.wait_for(lambda: task.ended, seconds):
            return False
        if errors:
            raise errors.pop()
        return True


class VirtualLock:
    """Stands for a threading.Lock, which would block every task."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._held, self._freed = False, Signal(scheduler)

    def __enter__(self) -> None:
        while self._held:
            self._freed.wait(3600)
        self._held = True

    def __exit__(self, *_: object) -> None:
        self._held = False
        self._freed.notify()
