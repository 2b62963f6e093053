"""The fields that a job reads, as a graph that the scanner and the pickers follow through a record."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from ksketch.core.paths import EACH, PARENT, is_record_path, steps

Steps = tuple[str, ...]
"""A path, as `paths.steps` gives it."""


@dataclass(eq=False)
class Wanted:
    """The beginning of some paths. A key with dots or brackets in it is an edge that skips nodes."""

    slot: int = -1
    """Where the value goes in the row, if a path ends here."""
    keys: dict[str, "Wanted"] = field(default_factory=dict)
    indices: list[tuple[int, "Wanted"]] = field(default_factory=list)
    shape_only: bool = False
    """Whether an object or an array is noted in the slot as such. Otherwise it is left to the library."""
    no_floats: bool = False
    """Whether 1.0 is left to the library, because a conversion tells it from 1 and a row does not."""

    @property
    def leads_on(self) -> bool:
        return bool(self.keys or self.indices)

    def reachable(self) -> list["Wanted"]:
        """Each node once, and this one first."""
        found, seen = [self], {self}
        for node in found:
            for target in (*node.keys.values(), *(each for _, each in node.indices)):
                if target not in seen:
                    seen.add(target)
                    found.append(target)
        return found


UNWANTED = Wanted()
FORBIDDEN = Wanted()
"""A record that has this key is left to the library."""


def can_pick(paths: Iterable[str]) -> bool:
    return not any(EACH in path or path.startswith(PARENT) for path in paths)


def shares_text_of_the_record(paths: Iterable[str]) -> bool:
    """Such as `$key`. The library limits how often a record's events may repeat that."""
    return any(is_record_path(path) and path not in ("$offset", "$partition", "$timestamp") for path in paths)


def skips_nodes(key: str) -> bool:
    return "." in key or "[" in key


def key_bytes(key: str) -> bytes:
    """Half a surrogate pair then matches no valid text."""
    return key.encode(errors="surrogatepass")


def slots_by_steps(slots: Mapping[str, int]) -> dict[Steps, int]:
    """Of the paths that are in a record's value."""
    return {steps(path): slot for path, slot in slots.items() if not is_record_path(path)}


def graph(slots: Mapping[Steps, int]) -> Wanted:
    names = {path[:cut] for path in slots for cut in range(len(path) + 1)} | {()}
    nodes = {name: Wanted(slots.get(name, -1)) for name in sorted(names)}
    for name, node in nodes.items():
        for cut in range(len(name)):
            source, rest = nodes[name[:cut]], "".join(name[cut:])
            if rest.startswith("."):
                source.keys[rest[1:]] = node
            elif cut == len(name) - 1:
                source.indices.append((int(rest[1:-1]), node))
    return nodes[()]
