"""`ksketch drop`: forgets one summary's state."""

from ksketch.core.options import did_you_mean
from ksketch.errors import UsageError
from ksketch.job import Job
from ksketch.job.window import ALL_TIME
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.recovery.published import Published
from ksketch.recovery.sealing import draft_for_sealing, seal
from ksketch.recovery.stopped_job import editing, require_no_workers, require_sound, topics_as_stored
from ksketch.wire.state import WindowsState


class Drop:
    """Its windows keep what they have counted. An all-time summary is nothing but state, so its records go."""

    def __init__(self, job: Job, name: str, connection: Connection) -> None:
        self._name, self._admin = name, Admin(connection)
        require_sound(self._admin, job)
        require_no_workers(self._admin, job)
        self._topics, sent = topics_as_stored(self._admin, job)
        self.is_stored = name in sent.definitions
        self.is_all_time = self.is_stored and not sent.definitions[name].get("window")
        if not self.is_stored and name not in job.summaries and name not in sent.windows:
            raise UsageError(
                f"The job has stored no summary {name!r}.{did_you_mean(name, sent.definitions)} "
                f"It has: {', '.join(sent.definitions) or 'none'}."
            )

    def carry_out(self) -> int:
        """Returns how many cells it forgot."""
        name, job, connection = self._name, self._topics.job, self._admin.connection
        if not self.is_stored:
            return 0
        require_no_workers(self._admin, job)
        checkpoints = draft_for_sealing(connection, self._topics, lambda summary: summary == name)
        with Published(self._admin, job) as published:
            published.read(lambda summary, _: summary == name)
            with editing(connection, self._topics, checkpoints) as edit:
                forgotten = edit.delete_cells(lambda key, _: key.summary == name)
                for checkpoint in edit.checkpoints:
                    checkpoint.definitions.pop(name, None)
                    # If the summary comes back, it must not publish again the windows that are final.
                    states = checkpoint.windows.get(name, {"": WindowsState()}).items()
                    checkpoint.windows[name] = {
                        fold: WindowsState(old.closed_through, gaps=old.gaps) for fold, old in states
                    }
                edit.writes += [part.tombstone() for part in published.parts('start = ? AND "end" = ?', *ALL_TIME)]
                drafts = [part for part in published.parts("NOT final") if part.span != ALL_TIME]
                edit.commit(seal(job, published, drafts, edit.checkpoints))
        return forgotten
