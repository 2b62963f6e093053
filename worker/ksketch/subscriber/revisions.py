"""Puts in order the records that one part has in several topics."""

from collections import OrderedDict

_KEYS_REMEMBERED = 200_000


class Revisions:
    """A higher revision is newer, and at the same revision a whole record is better than a live draft."""

    def __init__(self) -> None:
        self._newest: OrderedDict[int, tuple[str, tuple[bool, int, bool]]] = OrderedDict()

    def is_news(self, topic: str | None, key: bytes | None, revision: int, final: bool, live: bool) -> bool:
        """Within one topic the later record always is, since revisions start again after a reset."""
        name, rank = hash(key), (final, revision, not live)
        known = self._newest.get(name)
        if known and known[0] != topic and known[1] >= rank:
            return False
        self._newest[name] = (topic or "", rank)
        self._newest.move_to_end(name)
        if len(self._newest) > _KEYS_REMEMBERED:
            self._newest.popitem(last=False)
        return True
