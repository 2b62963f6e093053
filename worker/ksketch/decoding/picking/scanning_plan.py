"""Plans how to pick a job's fields from an array of events, from the elements of arrays, or from a CloudEvent."""

from ksketch.core.paths import EACH, PARENT, elements_lookup, segments, steps
from ksketch.decoding.picking.kinds import Kind, UnplannableError
from ksketch.decoding.picking.picker import Step
from ksketch.decoding.row import Row
from ksketch.decoding.scanner import Scanner
from ksketch.decoding.transcoding.writer import label
from ksketch.decoding.wanted import (
    FORBIDDEN,
    Steps,
    Wanted,
    graph,
    shares_text_of_the_record,
    skips_nodes,
    slots_by_steps,
)
from ksketch.decoding.workload import most_repeated
from ksketch.job import Job


class ArrayPlan:
    """The `outer` scanner, with `input.events`, finds the array as its slot 0, and the fields of `$parent`."""

    def __init__(self, job: Job, row: Row) -> None:
        path = (job.input.events or "").removesuffix(EACH)
        own = {name: slot for name, slot in row.slots.items() if not name.startswith(PARENT)}
        parents = {name.removeprefix(PARENT): slot for name, slot in row.slots.items() if name not in own}
        if any(EACH in name for name in (path, *row.slots)) or shares_text_of_the_record(row.slots):
            raise UnplannableError
        # With a dot in the path, which object is the parent depends on the record.
        if parents and (len(steps(path)) != 1 or not path or any(name.startswith(("$", path)) for name in parents)):
            raise UnplannableError
        self.most_events, self.most_repeated = job.limits.events, most_repeated(job.limits)
        wanted, self.copies = _in_own_slots(slots_by_steps(own))
        self.scanner = _scanner(wanted, row.max_depth)
        wanted, copies = _in_own_slots({steps(path): -1} | slots_by_steps(parents))
        for node in wanted.reachable():
            node.shape_only = node.slot == 0
        self.outer, self.inherited = _scanner(wanted, row.max_depth) if path else None, copies[1:]
        # The least JSON that makes an event a whole value. A key with dots or indices in it matches the path too.
        self.opening, self.closing = (b"{%b[" % label(".".join(segments(path))), b"]}") if path else (b"[", b"]")


class ElementsPlan:
    def __init__(self, job: Job, row: Row) -> None:
        whole = slots_by_steps({path: slot for path, slot in row.slots.items() if EACH not in path})
        split = {slot: path.split(EACH) for path, slot in row.slots.items() if EACH in path}
        heads = dict.fromkeys((steps(head) for head, *_ in split.values()), -1)
        if whole.keys() & heads or any(path.startswith(PARENT) for path in row.slots):
            raise UnplannableError
        if any(head.startswith("$") for head, *_ in split.values()):
            raise UnplannableError
        wanted, copies = _in_own_slots(heads | whole)
        for node in wanted.reachable():
            node.shape_only = 0 <= node.slot < len(heads)
        self.scanner, self.copies = _scanner(wanted, row.max_depth), copies[len(heads) :]
        self.arrays = [
            (slot, list(heads).index(steps(head)), elements_lookup(suffixes))
            for slot, (head, *suffixes) in split.items()
        ]
        """Each path's slot, the scanner's slot for its array, and the function that gives its elements."""
        self.most_elements = job.limits.events


class CloudEventPlan:
    def __init__(self, row: Row) -> None:
        paths = slots_by_steps(row.slots)
        # A header's name has such a backslash for a byte that is not UTF-8.
        if (".data",) in paths or any("\\" in name for name in row.slots):
            raise UnplannableError
        wanted = graph(paths)
        self.attributes = Step(Kind.MAP)
        """A header whose step has no slot could stand for a field of the data."""
        for key, node in wanted.keys.items():
            if node.slot >= 0 or skips_nodes(key):
                self.attributes.add_key(key, Step(Kind.BYTES, -1 if skips_nodes(key) else node.slot))
        wanted.keys["data_base64"] = FORBIDDEN
        self.structured = Scanner(row, wanted)
        wanted, self.copies = _in_own_slots({path[1:]: slot for path, slot in paths.items() if path[0] == ".data"})
        self.data = _scanner(wanted, row.max_depth - 1)


def _in_own_slots(slots: dict[Steps, int]) -> tuple[Wanted, list[Step]]:
    """The graph of a row that has just these paths, and the steps that copy them from there."""
    copies = [Step(Kind.NOTHING, slot, place) for place, slot in enumerate(slots.values())]
    return graph({path: place for place, path in enumerate(slots)}), copies


def _scanner(wanted: Wanted, depth: int) -> Scanner:
    size = max(1, *(node.slot + 1 for node in wanted.reachable()))
    return Scanner(Row([str(slot) for slot in range(size)], size, str, depth), wanted)
