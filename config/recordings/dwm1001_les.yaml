# A DWM1001 `les` log of a tag on the floor (github.com/SeAMKedu/DecawaveUWBwithPython).
# The log holds the anchors' positions, which are on the floor too.
/**:
  ros__parameters:
    config_version: 1
    dim: 2
