"""Ids that name one device in two spellings, such as CD37, cd37 and 0xCD37."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

from canonloc_ros.errors import InputError
from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.names import listing, natural


def ids_in(readings: Readings) -> set[str]:
    return set(map(str, {*readings.first.tolist(), *readings.second.tolist()}))


def check_ids(heard: Collection[str], anchors: Collection[str], heights: Iterable[str]) -> None:
    """Refuse a site that the readings spell otherwise: its anchors would pass for nodes."""
    if cause := misspelt(anchors, heard, "anchor"):
        is_any_named = any(name in heard for name in anchors)
        raise InputError(cause if is_any_named else f"no reading names an anchor: {cause}")
    if cause := misspelt(heights, heard, "heights table's"):
        raise InputError(cause)


def spelt_twice(heard: Collection[str]) -> str:
    """A sentence on ids in the readings that differ only in case or by 0x, or ""."""
    first: dict[str, str] = {}
    for name in sorted(heard):
        other = first.setdefault(name.casefold().removeprefix("0x"), name)
        if other != name and len(name) > 1:
            return f"the readings name both {other!r} and {name!r}, which count as two devices"
    return ""


def misspelt(known: Iterable[str], heard: Collection[str], what: str) -> str:
    """A sentence on the `known` ids that the readings name only in another spelling, or ""."""
    known = set(known)
    unheard = sorted(known.difference(heard), key=natural)
    strangers = {_plain(name): name for name in sorted(heard) if unheard and name not in known}
    pairs = [f"{k!r} as {strangers[_plain(k)]!r}" for k in unheard if _plain(k) in strangers]
    if not pairs:
        return ""
    return (
        f"the readings spell the {what} {listing(pairs, 4)}. Ids are compared as text, with their "
        "letter case, 0x and leading zeros: spell them as the readings do"
    )


def _plain(name: str) -> str:
    text = re.sub(r"^0x|\.0+$", "", name.casefold())
    if re.fullmatch(r"[0-9a-f]{2}([:-][0-9a-f]{2})+", text):
        text = re.sub("[:-]", "", text)
    return re.sub(r"(?<![0-9a-f])0+(?=[0-9a-f])", "", text)
