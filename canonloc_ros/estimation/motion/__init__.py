"""The motion prior: where the nodes should be by now, and how sure that is.

Each node keeps its velocity but for a random acceleration. The prediction is the centre y_k of
the perturbed dual and its information is rho, so one saddle problem is the filter's update.
"""

from canonloc_ros.estimation.motion.joint import JointMotion
from canonloc_ros.estimation.motion.model import Motion
from canonloc_ros.estimation.motion.separate import SeparateMotion

__all__ = ["JointMotion", "Motion", "SeparateMotion"]
