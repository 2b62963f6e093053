"""Records from the release: `python -m tests.release.record pins`, or `topics`."""

import argparse
import tempfile
from pathlib import Path

from ksketch.broker import LocalKafka
from tests.release.golden_topics import record_topics
from tests.release.live import live
from tests.release.observations import OBSERVATIONS
from tests.release.pinned import write_pins
from tests.release.product import Product


def record_pins(release, folder, bootstrap):
    write_pins("pickles", release.probe("pickles"))
    for observe in OBSERVATIONS:
        write_pins(observe.__name__, observe(release, folder))
    write_pins("live", live(release, folder, bootstrap))


if __name__ == "__main__":
    recorders = {"pins": record_pins, "topics": record_topics}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=recorders, nargs="+")
    wanted = parser.parse_args().what
    with tempfile.TemporaryDirectory() as scratch, LocalKafka() as kafka:
        for what in wanted:
            recorders[what](Product.released(), Path(scratch), kafka.bootstrap)
