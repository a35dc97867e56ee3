"""Checked input of a static solve, as arrays."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtri

from canonloc_ros.advice.fit import listed
from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.errors import InputError
from canonloc_ros.estimation.link_fit import Options
from canonloc_ros.model.calibration import MAX_DEVICES, Baselines
from canonloc_ros.model.fusion import Fused, fuse, link_ends, link_keys
from canonloc_ros.model.layout import Layout, checked_anchors, checked_heights, dimension
from canonloc_ros.model.noise import ASSUMED, Noise
from canonloc_ros.model.readings import LONGEST, SHORTEST, Readings
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.solver.problem import Problem

MAX_NODES = 200_000
LEAST_LASTING = 0.1  # share of a stated variance that no number of repeats removes
USUAL_LASTING = 0.5  # where no stated noise tells; UWB's scatter and bias are about alike
_DIGITS = re.compile(r"([0-9]{1,18})")


@dataclass(frozen=True, eq=False)
class Site:
    ids: tuple[str, ...]
    anchor_ids: tuple[str, ...]  # the anchors that some reading names
    layout: Layout
    problem: Problem
    counts: Ints  # readings in each of the problem's links
    options: Options
    noise: Noise  # of one reading, as stated
    white: float | None  # what the scatter of repeats leaves in a link's mean, if most have some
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
    keys = link_keys(*ends)
    links = fuse(
        keys,
        usable.ranges,
        _filled(keys, usable.ranges, sigmas, noise),
        np.zeros(len(keys)),
        stated,
    )
    if links.strays:
        dropped["stray"] = links.strays
    settings = replace(settings, dim=dimension(given, known, settings))
    layout = Layout.of(ids, {name: given[name] for name in anchor_ids}, known, settings)
    (first, second), n = link_ends(links.keys), len(ids)
    own, variances = first < n, links.counts * links.variances * _share_left(links, stated)
    problem = layout.problem(first[own], second[own], links.ranges[own], np.sqrt(variances[own]))
    options = Options(
        robust=settings.loss == "robust",
        estimate_noise=not stated,
        noise=noise if np.isnan(sigmas).all() else Noise(),
        offset=settings.offset,
        side=layout.side,
        baselines=Baselines.of(
            first[~own] - n, second[~own] - n, links.ranges[~own], layout.places
        ),
        planar=layout.planar,
    )
    unheard = natural_order(name for name in given if name not in index)
    strangers = natural_order(name for name in known if name not in index)
    notes = [f"No reading names these anchors: {listed(unheard)}."] if unheard else []
    notes += [f"No reading names these nodes with a height: {listed(strangers)}."] * bool(strangers)
    repeated = links.counts > 1
    scatter = (links.scatter * links.variances)[repeated]
    white = float(np.sqrt(scatter.mean())) if 2 * repeated.sum() > len(repeated) else None
    counts = links.counts[own]
    return Site(
        ids, anchor_ids, layout, problem, counts, options, noise, white, dropped, tuple(notes)
    )


def natural_order(ids: Iterable[str]) -> list[str]:
    """Sorted as people count: T2 before T10."""

    def key(name: str) -> tuple[list[str | int], str]:
        return [int(p) if k % 2 else p for k, p in enumerate(_DIGITS.split(name))], name

    return sorted(ids, key=key)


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


def _filled(keys: Ints, ranges: Floats, sigmas: Floats, noise: Noise) -> Floats:
    """With `noise` for the sigmas that are NaN. It is taken at one range per link, lest the
    readings that happen to be short weigh more.
    """
    if noise.relative:
        links = fuse(keys, ranges, np.ones(len(keys)), np.zeros(len(keys)), stated=False)
        ranges = links.ranges[np.searchsorted(links.keys, keys)]
    return np.where(np.isnan(sigmas), noise.at(ranges), sigmas)


def _share_left(links: Fused, stated: bool) -> Floats:
    """Each link's variance over that of one reading: lasting + (1 - lasting) / readings."""
    counts = links.counts
    if counts.max() == 1:
        return np.ones(len(counts))
    if not stated:
        return USUAL_LASTING + (1.0 - USUAL_LASTING) / counts
    sizes, which = np.unique(np.maximum(counts - 1, 1), return_inverse=True)
    median, rare = (chdtri(sizes, p)[which] / sizes[which] for p in (0.5, 0.01))
    usual = float(np.median((links.scatter / median)[counts > 1]))
    lasting = max(1.0 - usual, LEAST_LASTING)
    # A link whose readings scatter more than was stated, and more than the others', counts less.
    unrest = np.maximum(links.scatter / (rare * max(usual, 1.0)), 1.0)
    return (lasting + (1.0 - lasting) / counts) * unrest
