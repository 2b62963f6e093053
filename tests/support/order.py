"""The order of the tests, so that no long one is left to run alone at the end."""

from itertools import cycle

# More brokers starting at once would starve the workers of the tests beside them.
_MOST_OWN_BROKERS = 2


def longest_first(items, processes):
    """Deals the long tests round the processes, and keeps the others together with their neighbours' fixtures.

    xdist gives each process an equal run of the list, and an idle one takes from the end of another's run.
    """
    runs, rest = [[] for _ in range(processes)], []
    with_broker = cycle(runs[:_MOST_OWN_BROKERS])
    for item in sorted(items, key=_rank):
        if "own_kafka" in item.fixturenames:
            next(with_broker).append(item)
        elif _rank(item) < 2:
            min(runs[::-1], key=len).append(item)
        else:
            rest.append(item)
    ordered = []
    for index, run in enumerate(runs):
        filling = max(0, (len(items) - len(ordered)) // (processes - index) - len(run))
        ordered += run + rest[:filling]
        del rest[:filling]
    return ordered + rest


def _rank(item):
    """0 for the longest tests, 1 for the others that wait for Kafka, and 2 for the quick ones."""
    if "own_kafka" in item.fixturenames or item.get_closest_marker("timeout"):
        return 0
    return 1 if {"bootstrap", "tmp_path"} <= set(item.fixturenames) else 2
