"""Runs `ksketch alert`, and kills or freezes it at one step of announcing an event.

python -m harness.faulty_alerter JOB STEP STATUS SIGNAL
"""

import os
import signal
import sys

from ksketch.alerts.delivery import Courier
from ksketch.alerts.state import State
from ksketch.cli import main
from ksketch.kafka.transactions import Transactions

STEPS = ("judged", "written", "committed", "answered")
"""The event is made; it is in an open transaction; it is committed but not sent; it is sent but not struck off."""


def plant(step, status, number):
    announce, commit, start, remove = State.announce, Transactions.commit, Courier.start, State.remove
    armed = []

    def reach(reached):
        if armed and reached == step:
            armed.clear()
            print(f"fault at {step}", file=sys.stderr, flush=True)
            os.kill(os.getpid(), number)

    def announcing(self, event):
        announce(self, event)
        if event.status == status:
            armed.append(event)
            reach("judged")

    def committing(self):
        self._producer.flush(10)
        reach("written")
        commit(self)

    def starting(self, state, now):
        reach("committed")
        start(self, state, now)

    def removing(self, record):
        if armed and getattr(record, "event", None) is armed[0]:
            reach("answered")
        remove(self, record)

    State.announce, Transactions.commit, Courier.start, State.remove = announcing, committing, starting, removing


if __name__ == "__main__":
    job_file, step, status, name = sys.argv[1:]
    plant(step, status, signal.Signals[name])
    sys.argv[1:] = ["alert", job_file]
    main()
