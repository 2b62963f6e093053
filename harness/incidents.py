"""Half an hour of made-up requests, in whose second half something may go wrong, and what `explain` makes of it."""

from collections import Counter
from typing import NamedTuple

import msgspec
import numpy as np

from harness.jobs import make_job, payload
from ksketch.explanation import Period, compare
from ksketch.runner.local import LocalRun
from ksketch.subscriber.records import CountsRecord, decoder
from ksketch.subscriber.rollup import Rollup

START, QUARTER = 1_700_000_100_000, 900_000
ENDPOINTS, CLIENTS = 27, 400
FEWEST_AFFECTED = 30
INCIDENTS = ("slow client", "slow client, and a change of mix", "slow for five minutes", "flood", "failing client")
WITHOUT_A_CLIENT = ("slow endpoint", "stalls")
QUIET = ("steady", "surge", "reshuffle", "growth", "new endpoint")

_FIELDS = ["client", "status", "ms"]
_LARGEST = {"type": "sample", "method": "largest", "by": "ms", "size": 3, "fields": _FIELDS}
_ALWAYS = {
    "latency": {"type": "quantiles", "field": "ms"},
    "mean": {"type": "stats", "field": "ms"},
    "errors": {"type": "share", "where": "status >= 500"},
    "top": {"type": "heavy_hitters", "field": "client"},
}
JOBS = {
    "weighted": _ALWAYS | {"time": {"type": "heavy_hitters", "field": "client", "weight": "ms"}},
    "largest": _ALWAYS | {"slowest": _LARGEST},
    "ordinary sample": _ALWAYS | {"examples": {"type": "sample", "fields": _FIELDS}},
}
_decode = decoder(CountsRecord)


class Published:
    """A job's summary `s` over some events, through both stages."""

    def __init__(self, job, events):
        writes = LocalRun(job).summarise_payloads(map(payload, events))
        self.job, self.records = job, [_decode(write.value) for write in writes if write.topic == job.summary_topic]

    def rollups(self, span, groups=None):
        """One for each group, or else one for each window of these `groups`."""
        found = {}
        for record in self.records:
            if span[0] <= record.span[0] and record.span[1] <= span[1] and (groups is None or record.group in groups):
                key = (record.overflow, msgspec.json.encode(record.group), groups and record.span)
                if key not in found:
                    found[key] = Rollup(self.job.summaries["s"].metrics, record.group, record.overflow)
                found[key].add(record)
        return list(found.values())

    def explain(self, metric, before=(START, START + QUARTER), during=(START + QUARTER, START + 2 * QUARTER), **more):
        periods = (Period(span, self.rollups(span)) for span in (before, during))
        return compare(self.job, "s", metric, *periods, finer=lambda groups: self.rollups(during, groups), **more)


def job_of(metrics, edition=2, fields=None, **summary):
    summary = {"group_by": ["endpoint"], "window": "1m", "metrics": metrics} | summary
    return make_job({"s": summary}, edition=edition, input={"timestamp": "ts", "fields": fields or {}})


def _zipf(size):
    shares = 1 / np.arange(1, size + 1)
    return shares / shares.sum()


class Shop:
    """27 endpoints and 400 clients, both by Zipf's law. Latency is log-normal, with a rare slow tail.

    From one quarter hour to the next, each endpoint drifts: its latency by a standard deviation of 7%, and its traffic
    and error rate by 14%.
    """

    def __init__(self, seed, kind):
        self.random = random = np.random.default_rng(seed)
        self.kind, self.size = kind, int(np.exp(random.uniform(np.log(15_000), np.log(80_000))))
        self.medians = np.exp(random.uniform(np.log(5), np.log(300), ENDPOINTS))
        self.sigmas, self.shares = random.uniform(0.3, 0.8, ENDPOINTS), _zipf(ENDPOINTS)
        self.is_cached = random.random(ENDPOINTS) < 0.2
        self.endpoint = int(random.integers(0 if kind in ("flood", *WITHOUT_A_CLIENT) else 8, ENDPOINTS))
        self.client = int(random.integers(100, CLIENTS))
        # The client is small overall, and uses this endpoint in both halves.
        fewest = FEWEST_AFFECTED * (3 if kind == "slow for five minutes" else 1)
        wanted = max(fewest, random.uniform(0.02, 0.1) * self.size * self.shares[self.endpoint])
        if kind in INCIDENTS and wanted > 0.12 * self.size * self.shares[self.endpoint]:
            self.size = int(wanted / 0.12 / self.shares[self.endpoint])
        self.client_share = wanted / self.size / self.shares[self.endpoint]

    def events(self):
        return self._half(0) + self._half(1)

    def _half(self, half):
        random, kind = self.random, self.kind if half else "steady"
        counts = random.poisson(self.size * self._traffic(kind, half) * random.lognormal(0, 0.1, ENDPOINTS))
        endpoint = np.repeat(np.arange(ENDPOINTS), counts)
        size, here = len(endpoint), endpoint == self.endpoint
        client = random.choice(CLIENTS, size, p=_zipf(CLIENTS))
        client[here & (random.random(size) < (0.4 if kind == "flood" else self.client_share))] = self.client
        at = random.integers(0, QUARTER, size)
        medians = self.medians * random.lognormal(0, 0.05, ENDPOINTS)
        ms = medians[endpoint] * random.lognormal(0, self.sigmas[endpoint])
        ms[self.is_cached[endpoint] & (random.random(size) < 0.5)] /= 10
        ms[random.random(size) < 0.002] *= 10
        fails = random.random(size) < 0.005 * random.lognormal(0, 0.1, ENDPOINTS)[endpoint]

        planted = here & (client == self.client)
        if kind == "slow for five minutes":
            planted &= (at >= 300_000) & (at < 600_000)
        elif kind == "flood":
            planted &= random.random(size) < 0.5
        elif kind == "stalls":
            planted = here & (random.random(size) < self.client_share)
        if kind == "slow endpoint":
            ms[here] *= random.uniform(2, 4)
        elif kind in (*INCIDENTS, "stalls"):
            slower = np.exp(random.uniform(np.log(10), np.log(50)))
            ms[planted] = medians[self.endpoint] * slower * random.lognormal(0, 0.4, planted.sum())
            fails |= planted & (kind == "failing client")

        order = np.argsort(at)
        columns = (START + half * QUARTER + at, endpoint, client, np.where(fails, 503, 200), ms)
        line = b'{"ts":%d,"endpoint":"/e%d","client":"c%d","status":%d,"ms":%.2f}'
        return [line % row for row in zip(*(column[order].tolist() for column in columns), strict=True)]

    def _traffic(self, kind, half):
        shares = self.shares.copy()
        slowest_other = next(each for each in np.argsort(-self.medians) if each != self.endpoint)
        if kind in ("surge", "slow client, and a change of mix"):
            shares[slowest_other] += self.random.uniform(0.2, 0.6)
        elif kind == "reshuffle":
            shares *= self.random.lognormal(0, 0.7, ENDPOINTS)
        elif kind == "growth":
            shares *= 2
        elif self.kind == "new endpoint" and not half:
            shares[slowest_other] = 0
        return shares


class Outcome(NamedTuple):
    kind: str
    job: str
    edition: int
    seed: int
    group_first: bool
    client_in_top_3: bool
    blamed: bool
    """Whether any group is listed with those that changed in themselves."""
    verdict: str
    other_groups: int
    other_items: int


def trial(seed, kinds):
    """Thirty seeds in a row take five kinds through every job and edition."""
    kind, job, edition = kinds[seed % len(kinds)], list(JOBS)[seed % 3], 1 + seed // len(kinds) % 2
    shop = Shop(seed, kind)
    metric = "errors" if kind == "failing client" else "mean" if seed % 7 == 0 else "latency"
    if kinds == QUIET and seed % 7 == 1:
        metric = "errors"
    found = Published(job_of(JOBS[job], edition), shop.events()).explain(metric)
    group, client = {"endpoint": f"/e{shop.endpoint}"}, f"c{shop.client}"
    return Outcome(
        kind,
        job,
        edition,
        seed,
        group_first=[(each.group, each.change) for each in found.groups[:1]] == [(group, "rose")],
        client_in_top_3=client in [each.item for each in found.items[:3]],
        blamed=bool(found.groups),
        verdict=found.verdict,
        other_groups=sum(each.group != group for each in found.groups),
        other_items=sum(each.item != client for each in found.items),
    )


def table(outcomes, figures):
    """How many outcomes have each of the `figures`: in all, and by kind, job and edition."""
    lines = []
    for column in (None, "kind", "job", "edition"):
        for value in dict.fromkeys(column and getattr(each, column) for each in outcomes):
            some = [each for each in outcomes if column is None or getattr(each, column) == value]
            counts = ", ".join(f"{name} {sum(bool(getattr(each, name)) for each in some)}" for name in figures)
            lines.append(f"{value or 'all'}, of {len(some)}: {counts}; {dict(Counter(each.verdict for each in some))}")
    return "\n".join(lines)
