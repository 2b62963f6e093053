"""Calls the function that `input.transform` names."""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

from ksketch.decoding.record import Record
from ksketch.errors import BadRecordError, UnavailableError
from ksketch.job.transform import takes


class Transform:
    def __init__(self, function: Callable[..., Any], most_events: int) -> None:
        self._function, self._most_events = function, most_events
        self._takes_record = not takes(function, 1)

    def __call__(self, document: Any, record: Record) -> Any:
        try:
            made = self._function(document, record) if self._takes_record else self._function(document)
            if made is None:
                return []
            if isinstance(made, Iterable) and not isinstance(made, dict | str | bytes):
                # One more than the limit is enough to refuse a generator that never ends.
                made = list(islice(made, self._most_events + 1))
        except UnavailableError:
            raise
        except (Exception, SystemExit) as error:
            reason = f"input.transform raised {type(error).__name__}: {error}"[:300]
            raise BadRecordError(reason.encode(errors="backslashreplace").decode()) from None
        if not all(isinstance(event, dict) for event in (made if isinstance(made, list) else [made])):
            raise BadRecordError("input.transform must give a dict, several dicts, or None")
        return made
