"""Runs ksketch's commands as someone would whose terminal keeps dying: again and again, until one run ends well."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from harness.model.scheduler import Process
from harness.simulation.fleet import require_expected_end
from harness.simulation.oracle import Violation
from ksketch.errors import KsketchError, StateError
from ksketch.job import Job
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import explained
from ksketch.recovery.stopped_job import for_commands

if TYPE_CHECKING:
    from harness.simulation.episode import Episode

Command = Callable[[Job, Connection], Any]

_TROUBLED_ATTEMPTS, _CALM_ATTEMPTS = 4, 3
_CRASH_CHANCE, _RIVAL_CHANCE, _RESTART_CHANCE, _REPEAT_CHANCE = 0.6, 0.2, 0.2, 0.2
_DISTURB_CHANCE = 0.2
_LONGEST_RUN_SECONDS = 900
_SECONDS_BETWEEN_ATTEMPTS = 5


class Operator:
    def __init__(self, episode: "Episode") -> None:
        self._episode, self._cluster, self._dice = episode, episode.cluster, episode.dice
        self._started = 0

    def run(
        self,
        name: str,
        command: Command,
        beside_workers: bool = False,
        may_refuse: Sequence[str] = (),
        undisturbed: bool = False,
    ) -> Any:
        """Returns the command's result, or None if it refused in words that `may_refuse` lists.

        Unless it is `undisturbed`, workers may be started in the middle of a command that needs them stopped.
        """
        episode, faults = self._episode, self._cluster.faults
        if not beside_workers:
            episode.stop_workers()
        density, repeats = faults.density, self._dice.random() < _REPEAT_CHANCE
        try:
            for attempt in range(_TROUBLED_ATTEMPTS + _CALM_ATTEMPTS):
                is_troubled = attempt < _TROUBLED_ATTEMPTS
                # A command makes hundreds of calls, and must get to its later ones.
                faults.density = density * self._dice.choice([0, 0.2, 1]) if is_troubled else 0
                disturbed = (
                    is_troubled and not (beside_workers or undisturbed) and self._dice.random() < _DISTURB_CHANCE
                )
                process = self._attempt(name, command, beside_workers, is_troubled, disturbed)
                if process.returned and not (repeats and is_troubled):
                    episode.seen[f"{name} commands"] += 1
                    return process.result
                repeats &= not process.returned
                if any(words in str(process.error) for words in may_refuse):
                    return None
                self._pause(beside_workers, is_troubled)
        finally:
            faults.density = density
        raise Violation(f"with no faults, {name} does not finish: {process.error!r}") from process.error

    def _attempt(
        self, name: str, command: Command, beside_workers: bool, is_troubled: bool, disturbed: bool
    ) -> Process:
        dice, processes = self._dice, [self._start(name, command)]
        if is_troubled and dice.random() < _CRASH_CHANCE:
            processes[0].crashes_at_call = dice.randrange(dice.choice([150, 400, 1000]))
        if is_troubled and beside_workers and dice.random() < _RIVAL_CHANCE:
            processes.append(self._start(name, command))
        if disturbed and not processes[0].join(20 * dice.random() ** 2):
            # As if it waited for its user to say yes.
            processes[0].pause(dice.choice([0, 25]))
            self.try_workers()
        deadline = self._cluster.scheduler.now + _LONGEST_RUN_SECONDS
        for process in processes:
            while not process.join(0 if beside_workers else _LONGEST_RUN_SECONDS):
                if self._cluster.scheduler.now >= deadline:
                    raise Violation(f"{process.name} hangs")
                self._episode.tick()
            require_expected_end(process, (KsketchError,))
            if self._cluster.trace is not None:
                self._cluster.trace(f"{process.name} ended: {process.error or process.result}")
        return processes[0]

    def _start(self, name: str, command: Command) -> Process:
        job = self._episode.job
        connection = for_commands(self._episode.build.connect(job, self._cluster))

        def work() -> Any:
            with explained(connection):
                return command(job, connection)

        self._started += 1
        process = self._cluster.process(f"{name}-{self._started}")
        process.start(work)
        return process

    def _pause(self, beside_workers: bool, is_troubled: bool) -> None:
        episode = self._episode
        if beside_workers:
            episode.ticks(3)
        elif is_troubled and self._dice.random() < _RESTART_CHANCE:
            self.try_workers()
        else:
            self._cluster.clock.sleep(_SECONDS_BETWEEN_ATTEMPTS)

    def try_workers(self) -> None:
        """On a job that may be broken, or half mended. They may refuse to run, but must do no harm."""
        fleet = self._episode.fleet
        expected, fleet.expected_errors = fleet.expected_errors, (*fleet.expected_errors, StateError)
        self._episode.ticks(5)
        self._episode.stop_workers()
        fleet.expected_errors = expected
