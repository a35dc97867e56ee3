# One `rostopic echo -p` file per anchor, recorded by the ADIP lab, Hanyang University
# (github.com/cucudasluv/UWB-dataset). A file is read as the topic of its name: A3.csv is /A3.
/**:
  ros__parameters:
    config_version: 1
    sources:
      radios:
        topic: "/A*"
        from: tag
        to: "A{id}"
        range: distanceFromTag
        stamp: stamp
        anchor_position: ["x", "y", "z"]
