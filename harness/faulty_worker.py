"""A real worker that sends itself a signal at one step of a commit.

    python -m harness.faulty_worker ROLE STEP SIGNAL run JOB ...

It strikes once, in the first commit that writes counts.
"""

import os
import signal
import sys

from ksketch.cli import main
from ksketch.kafka import loop, transactions

STEPS = ["begun", "offsets_sent", "half_written", "written", "committed"]
STRUCK = "the fault strikes"


class Fault:
    def __init__(self, role, step, name):
        self.role, self.step, self.signal = role, step, signal.Signals[name]
        self.armed = self.struck = False

    def arm(self, driver):
        if driver.role == self.role == "sketch":
            self.armed = any(cursor.ledger().summarised for cursor in driver.stage.cursors.values())
        elif driver.role == self.role:
            self.armed = any(partition.changed_cells for partition in driver.stage.partitions.values())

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


def launcher(role, step, name="SIGKILL"):
    return [sys.executable, "-m", __name__, role, step, name]


if __name__ == "__main__":
    fault = Fault(*sys.argv[1:4])
    del sys.argv[1:4]
    real_writer, real_commit = transactions.writer, loop.Loop._commit

    def writer(job, settings):
        producer = real_writer(job, settings)
        chosen = settings["transactional.id"].startswith(f"{job.name}-{fault.role}-")
        return FaultyProducer(producer, fault) if chosen else producer

    def commit(self):
        fault.arm(self._driver)
        return real_commit(self)

    transactions.writer, loop.Loop._commit = writer, commit
    main()
