"""Asks the dashboard's JSON API with no server, and works its page as a user does."""

import json
from urllib.parse import urlencode

import msgspec
from starlette.datastructures import QueryParams

from harness.jobs import payload
from ksketch.dashboard.api import Api
from ksketch.dashboard.panels import Panels
from ksketch.dashboard.store import Store
from ksketch.subscriber.records import Heading, decoder


class LocalApi:
    """Over the records that it is given."""

    def __init__(self, job, records=()):
        self.store = Store(job, 10**9)
        self._api = Api(job, self.store, None, 10**7, Panels(job), lambda: (True, None))
        self.add(records)

    def add(self, records):
        for value in map(payload, records):
            self.store.add(decoder(Heading)(value), value)

    def __call__(self, route, **parameters):
        """`from_` stands for `from`."""
        query = urlencode({name.rstrip("_"): value for name, value in parameters.items()}, doseq=True)
        return json.loads(msgspec.json.encode(self._api.routes[f"/api/v1/{route}"](QueryParams(query))))


def plotted(chart):
    """By trace, the values that a chart was given."""
    return chart.evaluate("c => Object.fromEntries(c.spec.traces.map(t => [t.name, t.points.map(p => p.value)]))")


def place_of(chart, time):
    first, last = chart.evaluate("chart => chart.spec.range")
    box = chart.locator(".u-over").bounding_box()
    return box["x"] + box["width"] * (time - first) / (last - first), box["y"] + box["height"] / 2


def drag(chart, start, end):
    """From one time to another, in epoch milliseconds."""
    mouse, to = chart.page.mouse, place_of(chart, end)
    mouse.move(*place_of(chart, start))
    mouse.down()
    mouse.move(*to)
    mouse.up()
