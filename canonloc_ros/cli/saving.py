"""`--save-anchors`. A position that may be a mirror image must not become an anchor."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path

from canonloc_ros.cli.terminal import say, warn
from canonloc_ros.errors import InputError
from canonloc_ros.evaluation.text import counted
from canonloc_ros.model.estimate import LOCALIZED, Estimate
from canonloc_ros.model.site_map import SiteMap
from canonloc_ros.sources.geodetic import Datum
from canonloc_ros.sources.names import listing
from canonloc_ros.sources.tables import write_anchors, write_site_map


def save_solved(estimate: Estimate, path: Path, datum: Datum | None, quiet: bool = False) -> None:
    """The anchors and the localized nodes of one solve."""
    reasons = dict(zip(estimate.ids, estimate.reasons, strict=True))
    if estimate.site_map:
        save_site_map(estimate.site_map, reasons, path, datum, quiet)
        return
    nodes = zip(estimate.ids, estimate.positions.tolist(), estimate.statuses, strict=True)
    placed = {name: position for name, position, status in nodes if status == LOCALIZED}
    _check(placed, reasons, path)
    anchors = {**dict(zip(estimate.anchor_ids, estimate.anchors.tolist(), strict=True)), **placed}
    write_anchors(path, anchors, estimate.frame, datum)
    if not quiet:
        say(f"wrote {counted(len(anchors), 'anchor')} to {path}")


def save_site_map(
    site: SiteMap | None, reasons: Mapping[str, str], path: Path, datum: Datum | None, quiet: bool
) -> None:
    """`reasons` has every node that belongs in it, with why it may not be localized."""
    _check(site.ids if site and site.covariance.any() else (), reasons, path)
    assert site is not None
    write_site_map(path, site, datum)
    if not quiet:
        say(f"wrote {counted(len(site.ids), 'anchor')} to {path}")


def _check(placed: Collection[str], reasons: Mapping[str, str], path: Path) -> None:
    left = [name for name in reasons if name not in placed]
    if not placed:
        reason = f" {left[0]}: {reasons[left[0]]}" if left else ""
        raise InputError(f"no node is localized, so {path} is not written.{reason}")
    if left:
        warn(f"not localized, so not in {path}: {listing(left)}")
