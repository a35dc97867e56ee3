"""Checked input of a static solve, as arrays."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from canonloc_ros.advice.fit import listed
from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.errors import InputError
from canonloc_ros.estimation.static_links import Fused, fuse, natural_order
from canonloc_ros.model.layout import Layout, checked_anchors, checked_heights, dimension
from canonloc_ros.model.readings import LONGEST, SHORTEST, Readings
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.solver.locate import Options
from canonloc_ros.solver.noise import ASSUMED, Noise
from canonloc_ros.solver.offsets import MAX_DEVICES, Baselines
from canonloc_ros.solver.problem import Problem

MAX_NODES = 200_000


@dataclass(frozen=True, eq=False)
class Site:
    ids: tuple[str, ...]
    anchor_ids: tuple[str, ...]  # the anchors that some reading names
    layout: Layout
    problem: Problem
    counts: Ints  # readings in each of the problem's links
    options: Options
    noise: Noise  # of one reading, as stated
    dropped: Counter[str]
    notes: tuple[str, ...]


def read_site(
    readings: Readings | Iterable[Sequence[Any]],
    anchors: Mapping[Any, Any],
    heights: Mapping[Any, Any],
    settings: Settings,
) -> Site:
    """Raises InputError if there is nothing to solve, or too much."""
    given, known = checked_anchors(anchors), checked_heights(heights)
    readings = _as_readings(readings)
    dropped: Counter[str] = Counter()
    usable = readings.usable(settings.radio_range, dropped)
    if not len(usable):
        causes = ", ".join(f"{count} {cause}" for cause, count in sorted(dropped.items()))
        raise InputError(f"no reading is usable ({causes})" if causes else "there are no readings")
    named = {*readings.first.tolist(), *readings.second.tolist()}
    ids, anchor_ids = _sorted_ids({str(name) for name in named}, given, settings)
    index = {name: k for k, name in enumerate(ids + anchor_ids)}
    lookup = {name: index[str(name)] for name in named}
    ends = [
        np.array([lookup[name] for name in end.tolist()]) for end in (usable.first, usable.second)
    ]

    sigmas, noise, stated = _reading_noise(usable, settings)
    links = fuse(ends[0], ends[1], usable.ranges, sigmas, noise, stated)
    if links.strays:
        dropped["stray"] = links.strays
    settings = replace(settings, dim=dimension(given, known, settings))
    layout = Layout.of(ids, {name: given[name] for name in anchor_ids}, known, settings)
    own = links.first < len(ids)
    problem = layout.problem(
        links.first[own], links.second[own], links.ranges[own], links.sigmas[own]
    )
    options = Options(
        robust=settings.loss == "robust",
        estimate_noise=not stated,
        noise=noise if np.isnan(sigmas).all() else Noise(),
        offset=settings.offset,
        side=layout.side,
        baselines=_baselines(links, layout),
    )
    unheard = natural_order(name for name in given if name not in index)
    strangers = natural_order(name for name in known if name not in index)
    notes = [f"No reading names these anchors: {listed(unheard)}."] if unheard else []
    notes += [f"No reading names these nodes with a height: {listed(strangers)}."] * bool(strangers)
    return Site(
        ids, anchor_ids, layout, problem, links.counts[own], options, noise, dropped, tuple(notes)
    )


def _as_readings(readings: Any) -> Readings:
    if isinstance(readings, Readings):
        return readings
    try:
        if not isinstance(readings, str | bytes | Mapping):
            return Readings.from_rows(readings)
    except TypeError:
        pass
    raise InputError("readings must be Readings or rows of (from, to, range[, sigma])")


def _sorted_ids(
    named: set[str], anchors: Mapping[str, Floats], settings: Settings
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Nodes, and the anchors that are named."""
    if len(named) > MAX_NODES:
        raise InputError(f"the readings name {len(named):,} devices; the limit is {MAX_NODES:,}")
    if settings.offset == "device" and len(named) > MAX_DEVICES:
        raise InputError(
            f"the readings name {len(named):,} devices; with offset device the limit is "
            f"{MAX_DEVICES:,}"
        )
    ids, anchor_ids = natural_order(named - anchors.keys()), natural_order(named & anchors.keys())
    if anchors and not anchor_ids:
        raise InputError(
            f"no reading names an anchor: the anchors are {listed(natural_order(anchors))}, "
            f"and the readings name {listed(ids)}"
        )
    if not ids:
        raise InputError("every device in the readings is an anchor, so there is nothing to locate")
    return tuple(ids), tuple(anchor_ids)


def _reading_noise(readings: Readings, settings: Settings) -> tuple[Floats, Noise, bool]:
    """Each reading's sigma or NaN, the noise of those with NaN, and whether that is stated."""
    own = (readings.sigmas >= SHORTEST) & (readings.sigmas <= LONGEST)
    sigmas = np.where(own, readings.sigmas, np.nan)
    typical = float(np.median(readings.ranges))
    if settings.sigma or settings.sigma_relative:
        least = 1e-15 * typical if settings.sigma_relative < 1e-15 else 0.0
        return sigmas, Noise(max(settings.sigma, least), settings.sigma_relative), True
    if own.any():
        return sigmas, Noise(float(np.median(sigmas[own]))), True
    return sigmas, Noise(ASSUMED * typical), False


def _baselines(links: Fused, layout: Layout) -> Baselines:
    n = len(layout.heights)
    between = links.first >= n
    first, second = links.first[between] - n, links.second[between] - n
    distances = np.linalg.norm(layout.places[first] - layout.places[second], axis=1)
    return Baselines(first, second, links.ranges[between] - distances)
