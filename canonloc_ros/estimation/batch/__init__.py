"""One sparse problem over a whole recording: smoothing, and the survey of what stands still."""

from canonloc_ros.estimation.batch.records import Log, Path, Smoothed
from canonloc_ros.estimation.batch.smoother import smooth

__all__ = ["Log", "Path", "Smoothed", "smooth"]
