"""Random histories of rewrites, read in random orders, against the plain rule. No broker."""

import json
import math
import random
from dataclasses import dataclass

import pytest

from ksketch.subscriber.follower import Follower
from ksketch.subscriber.survey import Survey, Void, rank_of
from ksketch.wire.summary import encode_key


@dataclass
class Sent:
    place: tuple[str, int]
    at: int
    time: int
    name: bytes
    content: bytes | None

    def topic(self):
        return self.place[0]

    def partition(self):
        return self.place[1]

    def offset(self):
        return self.at

    def timestamp(self):
        return 1, self.time

    def key(self):
        return self.name

    def value(self):
        return self.content


class Log:
    """Partitions, and a reader of them that takes them in any order."""

    def __init__(self, rng):
        self.rng, self.partitions, self.positions, self.time = rng, {}, {}, 0

    def write(self, place, key, **fields):
        self.time += 1
        records = self.partitions.setdefault(place, [])
        value = json.dumps(fields | {"time": self.time}).encode() if fields else None
        records.append(Sent(place, len(records), self.time, key, value))

    def holders(self, key):
        newest = {place: [each for each in records if each.name == key] for place, records in self.partitions.items()}
        return [found[-1] for place, found in newest.items() if found and found[-1].content and place[0] != "live"]

    @property
    def caught_up(self):
        return all(self.positions.get(place, 0) == len(records) for place, records in self.partitions.items())

    has_given_past = caught_up

    def rewind(self):
        self.positions = {}

    def poll_messages(self, _):
        place = self.rng.choice(list(self.partitions))
        start = self.positions.get(place, 0)
        messages = self.partitions[place][start : start + self.rng.randrange(6)]
        self.positions[place] = start + len(messages)
        return messages


class Writer:
    """Knows what each key is now: its whole record, and the live draft that is ahead of that."""

    def __init__(self, log):
        self.log, self.rng, self.whole, self.live, self.revisions = log, log.rng, {}, {}, {}

    def step(self):
        log, rng, group = self.log, self.rng, self.rng.randrange(4)
        key = encode_key({"job": "j", "summary": "s", "window": None, "group": {"g": group}, "overflow": 0, "part": 0})
        action, is_final = rng.random(), key in self.whole and rank_of(self.whole[key]).final
        if action < 0.15:
            for place in [each.place for each in log.holders(key)] or [("whole", 0)]:
                log.write(place, key)
            for known in (self.whole, self.live, self.revisions):
                known.pop(key, None)
            return
        revision = self.revisions[key] = self.revisions.get(key, 0) + 1
        place = ("live", 0) if action < 0.5 and not is_final else ("whole", rng.randrange(3))
        log.write(place, key, revision=revision, final=is_final or action > 0.85)
        self.live.pop(key, None)
        (self.live if place[0] == "live" else self.whole)[key] = log.partitions[place][-1].content


def follow(follower, log, whole, live):
    """Keeps the last update of each key, as a subscriber does. Returns the whole records."""
    given = []
    while True:
        done = follower.caught_up
        for update in follower.poll(0) + (follower._revisions.settle(math.inf) if done else []):
            if update.value is None:
                whole.pop(update.key, None)
                live.pop(update.key, None)
            elif update.topic == "live":
                live[update.key] = update.value
            else:
                assert rank_of(update.value) >= rank_of(whole.get(update.key, update.value))
                whole[update.key] = update.value
                given.append(update.value)
                if not update.is_behind:
                    live.pop(update.key, None)
        if done:
            return given


@pytest.mark.parametrize("read_once", [0, 2**20])
def test_a_follower_ends_with_what_stands_and_gives_no_final_that_was_gone(monkeypatch, read_once):
    monkeypatch.setattr("ksketch.subscriber.follower._BYTES_READ_ONCE", read_once)
    for seed in range(150):
        writer = Writer(log := Log(random.Random(seed)))
        follower, whole, live = Follower(log, ["whole"], "live"), {}, {}
        for turn in range(4):
            for _ in range(25):
                writer.step()
            given = follow(follower, log, whole, live)
            assert (whole, live) == (writer.whole, writer.live), (seed, turn)
            if turn == 0:
                finals = [value for value in writer.whole.values() if rank_of(value).final]
                assert sorted(value for value in given if rank_of(value).final) == sorted(finals), seed


def test_a_stale_draft_is_left_out_however_long_after_its_final_it_is_read(monkeypatch):
    monkeypatch.setattr("ksketch.subscriber.revisions._KEYS_REMEMBERED", 2)
    log = Log(random.Random(0))
    keys = [b'{"job":"j","summary":"s","window":null,"group":%d}' % index for index in range(50)]
    for key in keys:
        log.write(("whole", 0), key, revision=1, final=False)
    for key in reversed(keys):
        log.write(("whole", 1), key, revision=2, final=True)
    given = follow(Follower(log, ["whole"], None), log, {}, {})
    assert [rank_of(value).final for value in given] == [True] * 50


def test_a_survey_corrects_itself_as_the_topic_goes_on():
    for seed in range(100):
        writer, void = Writer(log := Log(random.Random(seed))), Void()
        for _ in range(3):
            for _ in range(20):
                writer.step()
            messages = [each for place, records in log.partitions.items() for each in records if place[0] != "live"]
            finals = [each for each in messages if each.content and rank_of(each.content).final]
            before, survey = [void.has(each) for each in finals], Survey()
            for each in messages:
                survey.note(each, each.content and rank_of(each.content))
            assert survey.conclude(void) == (before != [void.has(each) for each in finals])
            newest = {(each.place, each.name): each for each in messages}.values()
            assert sorted(e.content for e in newest if e.content and not void.has(e)) == sorted(writer.whole.values())
