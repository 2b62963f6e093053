"""The page's files. Only these are served, so no request's path ever reaches the file system."""

from collections.abc import Iterator
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import NamedTuple

_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


class Asset(NamedTuple):
    content: bytes
    media_type: str


def read_assets() -> dict[str, Asset]:
    """By path."""
    assets = dict(_assets_in(files("ksketch.dashboard") / "static", ""))
    assets["/"] = assets.pop("/index.html")
    return assets


def _assets_in(folder: Traversable, path: str) -> Iterator[tuple[str, Asset]]:
    for entry in folder.iterdir():
        if entry.is_dir():
            yield from _assets_in(entry, f"{path}/{entry.name}")
        elif media_type := _MEDIA_TYPES.get(entry.name.rpartition(".")[2]):
            yield f"{path}/{entry.name}", Asset(entry.read_bytes(), media_type)
