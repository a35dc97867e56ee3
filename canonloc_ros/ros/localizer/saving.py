"""What the service ~/save_anchors does."""

from __future__ import annotations

from pathlib import Path

from canonloc_ros.errors import InputError
from canonloc_ros.ros.localizer.pipeline import Pipeline
from canonloc_ros.sources.names import listing
from canonloc_ros.sources.tables import write_site_map
from canonloc_ros.sources.tables.grid import Document


def save_anchors(pipeline: Pipeline | None, survey_file: str) -> str:
    """Returns what was done. Raises InputError, and then no file has changed."""
    if pipeline is None:
        raise InputError("The node is not configured.")
    site, estimate = pipeline.solving.site_map, pipeline.estimate
    if site is None or not site.covariance.any():
        raise InputError(
            "Nothing is surveyed yet; /diagnostics says why."
            if pipeline.settings.still
            else "Nothing is surveyed: set still, or give the anchors a sigma."
        )
    if not survey_file:
        raise InputError("Set the parameter survey_file to a path, and call again.")
    path = Path(survey_file).expanduser().absolute()
    if path.is_file() and path.stat().st_size and not Document.read(path, pipeline.warn).version:
        raise InputError(f"{path} was not saved by canonloc, and is kept. Set another survey_file.")
    write_site_map(path, site, pipeline.intake.decoder.datum)
    still = filter(pipeline.settings.is_still, estimate.ids if estimate else ())
    left = [name for name in still if name not in site.ids]
    note = f" Not placed, so not saved: {listing(left)}." if left else ""
    return f"Saved {len(site.ids)} anchors to {path}.{note}"
