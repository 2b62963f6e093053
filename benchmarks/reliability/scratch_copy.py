"""A copy of ksketch that writes, then commits offsets, with no transaction around them. It shows the soak's power."""

import shutil
from pathlib import Path

import ksketch

_PATCH = """

class _NoTransactions:
    def __init__(self, producer):
        self.produce, self.poll, self.flush = producer.produce, producer.poll, producer.flush
        self.init_transactions = self.begin_transaction = self.abort_transaction = lambda *_: None

    def send_offsets_to_transaction(self, offsets, consumer):
        self.offsets, self.consumer = offsets, consumer

    def commit_transaction(self, timeout):
        self.flush()
        self.consumer.commit(offsets=self.offsets, asynchronous=False)


def writer(job, settings, make=writer):
    return _NoTransactions(make(job, {key: settings[key] for key in settings if "transaction" not in key}))


Transactions._send_offsets = lambda self, *arguments: self._producer.send_offsets_to_transaction(*arguments)
"""


def copy_without_transactions(folder: Path) -> Path:
    """Returns the folder to put on PYTHONPATH."""
    shutil.copytree(Path(ksketch.__file__).parent, folder / "ksketch")
    with (folder / "ksketch" / "kafka" / "transactions.py").open("a") as source:
        source.write(_PATCH)
    return folder
