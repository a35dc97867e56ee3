"""Names: ids as topic tokens, and the words that people use for the same column or field."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable

_WORDS = {
    "from": "from fromid fromnode source sourceid src srcid tag tagid tagname initiator "
    "initiatorid requester requesterid origin originid sender senderid tx txid first node1 nodea "
    "nodei id1 ida device1 devicea a i",
    "to": "to toid tonode target targetid destination destinationid dest dst dstid anchor anchorid "
    "anchorname beacon beaconid responder responderid receiver receiverid remote remoteid peer "
    "peerid neighbor neighbour rx rxid second node2 nodeb nodej id2 idb device2 deviceb b j",
    "id": "id name label node nodeid nodename device deviceid sensor sensorid address addr point",
    "range": "range ranges distance distances dist measuredrange measureddistance measurement "
    "rangemeasured distancemeasured distancefromtag length dis rng d r",
    "sigma": "sigma std stdev stddev sd standarddeviation rangestd rangesigma uncertainty",
    "variance": "variance var rangevariance",
    "time": "time t timestamp stamp seconds secs sec datetime unixtime elapsed elapsedtime ts",
    "date": "date day",
    "x": "x posx xpos positionx xposition px east easting",
    "y": "y posy ypos positiony yposition py north northing",
    "z": "z posz zpos positionz zposition pz up height altitude alt elevation h",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}


def topic_token(device: str) -> str:
    """An id as one token of a ROS topic name. Different ids give different tokens.

    An id that is a valid token stays as it is, unless it starts with "id_". Any other gets that
    prefix, and each byte that is no letter or digit becomes "x" and two hex digits, "x" included.
    """
    if re.fullmatch(r"(?!id_)[A-Za-z](_?[A-Za-z0-9])*", device):
        return device
    data = device.encode("utf-8", "surrogatepass")
    return "id_" + re.sub(rb"[^0-9A-Za-wyz]", lambda byte: b"x%02x" % byte[0][0], data).decode()


def squeeze(name: str) -> str:
    """A name without case, spaces and punctuation: tagId, "Tag ID" and tag_id are one."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def role_of(name: str) -> str:
    """What a column or field of this name holds, or ""."""
    return _ROLES.get(squeeze(name), "")


def suggestion(name: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """The end of an error message that offers the nearest known name, if one is near."""
    nearest = difflib.get_close_matches(name.lower(), list(known), 1, cutoff)
    return f"; did you mean {nearest[0]}?" if nearest else ""


def listing(names: Iterable[str], most: int = 8) -> str:
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def natural(name: str) -> list[tuple[int, str]]:
    """A sort key that puts A9 before A12."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(part.lstrip("0")) if k % 2 else 0, part) for k, part in enumerate(parts)]
