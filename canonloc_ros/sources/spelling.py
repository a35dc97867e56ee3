"""Ids that name one device in two spellings, such as CD37, cd37 and 0xCD37."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

from canonloc_ros.sources.names import listing, natural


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
