"""Headings of several words, such as `distanceStdDev`, `sim_time` or `AP1 RTT Distance`."""

from __future__ import annotations

import re


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_METHODS = _words("rtt ftm uwb tof twr")
_FILLERS = _METHODS | _words("wifi est estimated measured raw reported mean avg average value")
_RANGE = _words("range ranges distance distances dist rng")
_SIGMA_ALONE = _words("sigma std stdev stddev sd standard uncertainty")
_SIGMA = _SIGMA_ALONE | _words("dev deviation")
_VARIANCE = _words("var variance")
_TRUTH = _words("true truth gt ground actual real")
_TELEMETRY = _TRUTH | _words(
    "rssi rss snr power dbm quality status error err los nlos seq sequence num count attempts "
    "attempted successes successful frequency freq channel bandwidth ssid battery "
    "comment comments note notes remark remarks"
)
_TIME = _words("time timestamp stamp datetime clock epoch uptime elapsed millis micros")
_TIME_ABROAD = _words("zeit zeitstempel temps tiempo tempo время 时间 时间戳 時間 時刻 시간")
_CLOCKS = _words("sim ros host wall unix rel abs recv rx")
_INTERVAL = _words("flight trip delta diff reply delay interval step slot zone")
_PLACE = _TRUTH | _words(
    "pose position pos location point coordinate coord transform translation local field"
)
_NAMES = {
    "to": _words("bssid mac macaddress macaddr ap apid apname apmac apbssid accesspoint"),
    "sigma": _words("distancestd distancestddev distancestdev rangestd rangestddev rangestdev"),
    "latitude": _words("lat latitude breitengrad"),
    "longitude": _words("lon long lng longitude längengrad"),
}
_GEODETIC = _words("deg degrees gps gnss wgs84 anchor field")


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def hint_of(name: str, is_length: bool) -> str:
    """The role that the words suggest, or "". `is_length` says that the unit is one."""
    every = words_of(name)
    words = [word for word in every if word not in _FILLERS]
    if not words:
        return "range" if is_length and _METHODS.intersection(every) else ""
    if quantity := _quantity(set(words)):
        return quantity
    bare = "".join(word for word in words if word not in _GEODETIC)
    for role, names in _NAMES.items():
        if bare in names:
            return role
    if words[-1] in ("x", "y", "z"):
        owner = "".join(word for word in words[:-1] if word not in _PLACE)
        if owner in ("anchor", "beacon", "ap"):
            return f"anchor_{words[-1]}"
        return words[-1] if owner in ("", "tag", "node", "robot") else ""
    if bare in ("alt", "altitude"):
        return "z"
    return "time" if _is_time(words) else ""


def is_telemetry(name: str) -> bool:
    """Whether the column says something of a reading that is of no use here."""
    return bool(_TELEMETRY.intersection(words_of(name))) or "rssi" in name.lower()


def device_and_quantity(name: str, is_length: bool) -> tuple[str, str]:
    """For a wide table: ("AP1", "sigma") from `AP1 RTT std`.

    The quantity is range, sigma, variance or other, and "" if the heading is a bare id.
    """
    known = _FILLERS | _RANGE | _SIGMA | _VARIANCE | _TELEMETRY | {"to"}
    tokens = list(re.finditer(r"[^\s_.]+", name))
    inner = [token for token in tokens if token[0].casefold() not in known]
    if not inner:
        return name, "" if set(words_of(name)) <= _RANGE | {"to"} else "other"
    start, end = inner[0].start(), inner[-1].end()
    words = set(words_of(f"{name[:start]} {name[end:]}"))
    if words & _TELEMETRY:
        return name, "other"
    quantity = _quantity(words - _FILLERS - {"to"})
    if not quantity and is_length and words & _METHODS:
        quantity = "range"
    return (name[start:end], quantity) if quantity else (name, "")


def _quantity(words: set[str]) -> str:
    rest = words - _RANGE
    if not rest:
        return "range" if words else ""
    if rest <= _SIGMA and rest & _SIGMA_ALONE:
        return "sigma"
    return "variance" if rest <= _VARIANCE else ""


def _is_time(words: list[str]) -> bool:
    named = any(w in _TIME | _TIME_ABROAD or w.endswith(("time", "stamp")) for w in words)
    named |= len(words) == 2 and bool({"t", "ts"} & set(words) and _CLOCKS.intersection(words))
    is_title = len(words) > 4
    return named and not is_title and not _INTERVAL.intersection(words)
