"""A real worker whose connection hands it faulty clients.

    python -m harness.faulty_worker [--strike ROLE STEP SIGNAL] [--without-transactions] run JOB [--role ROLE]

With --strike it sends itself a signal once, at that step of the first commit that writes counts.
"""

import argparse
import os
import signal
import sys
from dataclasses import dataclass, field, replace

from ksketch.cli.common import log_to_stderr, on_stop_signal
from ksketch.job import load_job
from ksketch.kafka.connection import Connection
from ksketch.runner.worker import Worker

STEPS = ["begun", "offsets_sent", "half_written", "written", "committed"]
STRUCK = "the fault strikes"


def launcher(role=None, step=None, name="SIGKILL", transactions=True):
    command = [sys.executable, "-m", "harness.faulty_worker"]
    if role:
        command += ["--strike", role, step, name]
    return command if transactions else [*command, "--without-transactions"]


class Fault:
    def __init__(self, role, step, name):
        self.role, self.step, self.signal = role, step, signal.Signals[name]
        self.worker = None
        self.armed = self.struck = False

    def arm(self):
        self.armed = getattr(self.worker, self.role).load().cells > 0

    def reach(self, step, producer):
        if self.armed and step == self.step and not self.struck:
            self.struck = True
            producer.flush(10)
            print(STRUCK, flush=True)
            os.kill(os.getpid(), self.signal)


class FaultyProducer:
    def __init__(self, producer, fault):
        self._producer, self._fault = producer, fault

    def __getattr__(self, name):
        return getattr(self._producer, name)

    def begin_transaction(self):
        self._fault.arm()
        self._producer.begin_transaction()
        self._fault.reach("begun", self._producer)

    def send_offsets_to_transaction(self, *arguments):
        self._producer.send_offsets_to_transaction(*arguments)
        self._fault.reach("offsets_sent", self._producer)

    def produce(self, *arguments, **options):
        self._producer.produce(*arguments, **options)
        self._fault.reach("half_written", self._producer)

    def commit_transaction(self, timeout):
        self._fault.reach("written", self._producer)
        self._producer.commit_transaction(timeout)
        self._fault.reach("committed", self._producer)


class ProducerWithoutTransactions:
    """Writes, then commits the offsets, with nothing around the two. It shows that the soak can fail."""

    def __init__(self, producer, consumer):
        self.produce, self.poll, self.flush = producer.produce, producer.poll, producer.flush
        self.init_transactions = self.begin_transaction = self.abort_transaction = lambda *_: None
        self._consumer = consumer

    def send_offsets_to_transaction(self, offsets, *_):
        self._offsets = offsets

    def commit_transaction(self, timeout):
        self.flush()
        self._consumer().commit(offsets=self._offsets, asynchronous=False)


@dataclass(frozen=True)
class FaultyConnection(Connection):
    fault: Fault | None = None
    transactions: bool = True
    members: dict = field(default_factory=dict)

    def member(self, role, group, on_error):
        self.members[role] = super().member(role, group, on_error)
        return self.members[role]

    def writer(self, overrides=None):
        if "transactional.id" not in (overrides or {}):
            return super().writer(overrides)
        role = overrides["transactional.id"].split("-")[-2]
        if self.transactions:
            producer = super().writer(overrides)
        else:
            plain = {key: value for key, value in overrides.items() if "transaction" not in key}
            producer = ProducerWithoutTransactions(super().writer(plain), lambda: self.members[role])
        return FaultyProducer(producer, self.fault) if self.fault and self.fault.role == role else producer


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--strike", nargs=3)
    parser.add_argument("--without-transactions", action="store_true")
    parser.add_argument("command", choices=["run"])
    parser.add_argument("job")
    parser.add_argument("--role", default="both")
    options = parser.parse_args()

    log_to_stderr()
    job, fault = load_job(options.job), options.strike and Fault(*options.strike)
    connection = replace(FaultyConnection.of(job), fault=fault, transactions=not options.without_transactions)
    worker = Worker(job, options.role, connection=connection)
    if fault:
        fault.worker = worker
    on_stop_signal(worker.stop)
    worker.run()


if __name__ == "__main__":
    main()
