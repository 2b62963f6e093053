"""The order of the tests, so that no long one is left to run alone at the end."""


def longest_first(items, processes):
    """Deals the long tests round the processes, and keeps the others together with their neighbours' fixtures.

    xdist gives each process an equal run of the list, and an idle one takes from the end of another's run.
    """
    longest = [item for item in items if _is_very_long(item)]
    longest += [item for item in items if _waits_for_kafka(item) and not _is_very_long(item)]
    rest = [item for item in items if not _waits_for_kafka(item) and not _is_very_long(item)]
    ordered = []
    for left in range(processes, 0, -1):
        length = (len(items) - len(ordered)) // left
        run = longest[::left][:length]
        longest = [item for item in longest if item not in run]
        filling = length - len(run)
        ordered += run + rest[:filling]
        del rest[:filling]
    return ordered + longest + rest


def _is_very_long(item):
    return "own_kafka" in item.fixturenames or item.get_closest_marker("timeout") is not None


def _waits_for_kafka(item):
    return {"bootstrap", "tmp_path"} <= set(item.fixturenames)
