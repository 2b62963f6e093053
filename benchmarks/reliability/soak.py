"""Injects seeded random faults into three workers and their broker, then counts what was lost or doubled.

    python -m benchmarks.reliability.soak [--edition 2] [--faults 200] [--records 20000000] [--seed 1]

Among the faults, an operator makes each mistake of operator_actions.py and takes the way back from it.
With --without-transactions the workers' producers have them turned off, and must fail.
"""

import argparse
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import closing, suppress
from pathlib import Path

from confluent_kafka import KafkaException

from benchmarks.reliability.operator_actions import (
    BESIDE_WORKERS,
    LAST,
    TOO_SMALL,
    WITH_WORKERS_STOPPED,
    Operator,
    PaddedTraffic,
)
from harness import faulty_worker
from harness.jobs import KSKETCH
from harness.scenario import Scenario, WorkerProcess, wait_for
from ksketch.broker import LocalKafka
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.letters import PendingLetters
from ksketch.kafka.partials_reader import read_sent
from ksketch.operations.status import read_status
from ksketch.wire.bookmarks import Ledger

WORKERS, PARTITIONS = 3, 6
TIMEOUT_SECONDS = 3
_RECORDS_PER_ACTION = 5000
SETTINGS = {"session.timeout.ms": TIMEOUT_SECONDS * 1000, "transaction.timeout.ms": TIMEOUT_SECONDS * 1000}
# Compaction and retention would hide a final that was published twice.
KEEP_EVERY_REVISION = {"log.cleaner.min.compaction.lag.ms": 86_400_000, "log.retention.check.interval.ms": 86_400_000}
WEIGHTS = {
    "kill": 20,
    "kill_in_commit": 30,
    "stop": 15,
    "short_freeze": 10,
    "long_freeze": 8,
    "freeze_in_commit": 13,
    "broker_kill": 2,
    "broker_restart": 2,
}


class Soak:
    """Each fault is a method. Records keep coming while it strikes."""

    def __init__(self, kafka: LocalKafka, scenario: Scenario, seed: int, transactions: bool, edition: int) -> None:
        self.kafka, self.scenario, self.transactions = kafka, scenario, transactions
        self.chance = random.Random(seed)
        self.traffic = PaddedTraffic(scenario, groups=50, step=10, late_every=5003)
        # Edition 1 folds only when it is asked to.
        output = {"keep": {"1h": "forever", "1d": "forever"}} if edition == 1 else {}
        self.traffic.define(kafka=SETTINGS, edition=edition, output=output)
        self.operator = Operator(scenario, self.traffic, scenario.job_file, self.chance)
        self.traffic.define(kafka=SETTINGS, edition=edition, output=output, limits=TOO_SMALL)
        scenario.create_topic(PARTITIONS)
        self.workers = [self.start() for _ in range(WORKERS)]
        self.unsent = 0
        self.missed = 0

    def start(self, *fault: str) -> WorkerProcess:
        launcher = KSKETCH
        if fault or not self.transactions:
            launcher = faulty_worker.launcher(*fault, transactions=self.transactions)
        return self.scenario.start(launcher=launcher, env={**os.environ, "PYTHONFAULTHANDLER": "1"})

    def inject(self, fault: str, records: int) -> None:
        self.unsent += records
        self.send(records // 2)
        time.sleep(self.chance.uniform(0, 0.5))
        getattr(self, fault)(self.chance.randrange(WORKERS))
        self.send(self.unsent)
        # Some faults land on a job that has recovered, and some on one that is still recovering.
        if self.chance.random() < 0.5:
            self.catch_up()

    def operate(self, action: str) -> None:
        self.traffic.pour(_RECORDS_PER_ACTION)
        self.wait_until_started()
        if action in BESIDE_WORKERS:
            return getattr(self.operator, action)()
        self.catch_up()
        self.stop_all()
        if action != LAST:
            self.traffic.pour(_RECORDS_PER_ACTION)
        getattr(self.operator, action)()
        self.workers = [self.start() for _ in range(WORKERS)]

    def stop_all(self) -> None:
        for worker in self.workers:
            worker.process.terminate()
        for worker in self.workers:
            worker.wait()

    def send(self, count: int) -> None:
        count = max(0, min(count, self.unsent))
        self.unsent -= count
        self.traffic.pour(count)

    def catch_up(self) -> None:
        def caught_up() -> bool:
            for worker in self.workers:
                assert worker.process.poll() is None, f"a worker exited with {worker.process.returncode}:\n{worker.log}"
            with suppress(KafkaException):
                return self.scenario.ledger().read >= self.traffic.ledger.read
            return False

        wait_for(caught_up, lambda: "the workers\n" + "\n".join(worker.log for worker in self.workers), 180)

    def kill(self, slot: int) -> None:
        self.workers[slot].kill()
        self.workers[slot] = self.start()

    def stop(self, slot: int) -> None:
        self.workers[slot].process.terminate()
        self.workers[slot].wait()
        self.workers[slot] = self.start()

    def short_freeze(self, slot: int) -> None:
        self.workers[slot].process.send_signal(signal.SIGSTOP)
        self.thaw_after(slot, self.chance.uniform(0.2, TIMEOUT_SECONDS))

    def long_freeze(self, slot: int) -> None:
        self.workers[slot].process.send_signal(signal.SIGSTOP)
        self.thaw_after(slot, TIMEOUT_SECONDS + self.chance.uniform(1, 3))

    def kill_in_commit(self, slot: int) -> None:
        self.strike_in_commit(slot, "SIGKILL")
        self.kill(slot)

    def freeze_in_commit(self, slot: int) -> None:
        if self.strike_in_commit(slot, "SIGSTOP"):
            self.thaw_after(slot, TIMEOUT_SECONDS + self.chance.uniform(-1, 2))
        else:
            self.kill(slot)

    def broker_kill(self, _: int) -> None:
        self.wait_until_started()
        self.kafka.kill()
        self.kafka.start()

    def broker_restart(self, _: int) -> None:
        self.wait_until_started()
        self.kafka.restart()

    def wait_until_started(self) -> None:
        """A worker that starts while the broker is down exits, as it should."""
        for worker in self.workers:
            worker.wait_for_log("publishes to")
        self.send(self.unsent // 2)

    def strike_in_commit(self, slot: int, signal_name: str) -> bool:
        role, step = self.chance.choice(["sketch", "merge"]), self.chance.choice(faulty_worker.STEPS)
        self.workers[slot].process.terminate()
        self.workers[slot].wait()
        self.workers[slot] = worker = self.start(role, step, signal_name)
        deadline = time.monotonic() + 20
        while faulty_worker.STRUCK not in worker.log and time.monotonic() < deadline:
            self.send(self.unsent // 20)
            time.sleep(0.1)
        self.missed += faulty_worker.STRUCK not in worker.log
        return faulty_worker.STRUCK in worker.log

    def thaw_after(self, slot: int, seconds: float) -> None:
        until = time.monotonic() + seconds
        self.send(self.unsent // 2)
        time.sleep(max(0.0, until - time.monotonic()))
        self.workers[slot].thaw()

    def verdict(self) -> dict[str, int]:
        self.catch_up()
        self.stop_all()
        self.operator.type("replay", interrupt=False)
        # It publishes what is still open, in every topic.
        self.scenario.run_to_end()
        traffic, job = self.traffic, self.scenario.job
        verdict = _differences("", (traffic.counts, traffic.sums), traffic.published())
        for fold in job.output.keep.folds:
            verdict |= _differences(f" in {fold}", traffic.expected_in(fold), traffic.published(job.fold_topic(fold)))
        after_final, not_raised = self.operator.misrevised()
        connection = Connection.of(job)
        pending = PendingLetters(Admin(connection), job, read_sent(connection, job).replay)
        letters = Counter(letter.value for _, letter in pending)
        return verdict | {
            "summaries published after their final or late part": after_final,
            "revisions that did not rise": not_raised,
            "dead letters lost": traffic.ledger.dead_lettered - len(letters),
            "dead letters doubled": letters.total() - len(letters),
            "ledgers that are wrong": int(Ledger(**read_status(job)["ledger"]) != traffic.ledger),
            "tracebacks": self.scenario.logs().count("Traceback"),
        }


def _differences(where: str, expected: tuple[Counter, Counter], published: tuple[Counter, Counter]) -> dict[str, int]:
    (true_counts, true_sums), (counts, sums) = expected, published
    return {
        f"records lost{where}": (true_counts - counts).total(),
        f"records doubled{where}": (counts - true_counts).total(),
        f"groups whose sum of ids is wrong{where}": sum(sums[key] != true_sums[key] for key in {*sums, *true_sums}),
    }


def _operator_actions(seed: int) -> list[str]:
    actions = [*BESIDE_WORKERS, *WITH_WORKERS_STOPPED]
    random.Random(seed).shuffle(actions)
    return [*actions, LAST]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--edition", type=int, choices=[1, 2], default=2)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--records", type=int, default=20_000_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--without-transactions", action="store_true")
    options = parser.parse_args()

    folder = Path(tempfile.mkdtemp(prefix="ksketch-soak-"))
    print(f"The logs are in {folder}", flush=True)
    faults = random.Random(options.seed).choices(list(WEIGHTS), list(WEIGHTS.values()), k=options.faults)
    actions = [] if options.without_transactions else _operator_actions(options.seed)
    before_fault = defaultdict(list)
    for index, action in enumerate(actions, 1):
        before_fault[options.faults * index // (len(actions) + 1) + 1].append(action)
    started = time.monotonic()
    with (
        LocalKafka(directory=folder / "kafka", properties=KEEP_EVERY_REVISION) as kafka,
        closing(Scenario(kafka.bootstrap, folder)) as scenario,
    ):
        soak = Soak(kafka, scenario, options.seed, not options.without_transactions, options.edition)
        for number, fault in enumerate(faults, 1):
            for action in before_fault[number]:
                print(f"{time.monotonic() - started:6.0f} s  operator: {action}", flush=True)
                soak.operate(action)
            print(f"{time.monotonic() - started:6.0f} s  fault {number}: {fault}", flush=True)
            soak.inject(fault, options.records * number // options.faults - soak.traffic.ledger.read)
        verdict = soak.verdict()
        late_parts = sum(summary["late"] for summary in scenario.summaries())
    shutil.rmtree(kafka.nodes[0].data)
    print(f"\n{soak.traffic.ledger.read:,} records, seed {options.seed}, {time.monotonic() - started:.0f} s")
    print(f"Late parts: {late_parts:,}")
    print("Faults:", ", ".join(f"{count} {fault}" for fault, count in Counter(faults).most_common()))
    print(f"Of those aimed at a commit, {soak.missed} met none and were plain kills.")
    print(f"Operator actions: {len(actions)}. Of their commands, {soak.operator.killed} were killed and typed again.")
    for name, count in verdict.items():
        print(f"{count:>10,} {name}")
    return int(any(verdict.values()))


if __name__ == "__main__":
    sys.exit(main())
