# Seven robots and eight radios, recorded by TIERS, University of Turku
# (github.com/TIERS/uwb-relative-localization-dataset). The ids are only in the topic names.
/**:
  ros__parameters:
    config_version: 1
    frame_id: world  # that of the motion capture
    dim: 2
    offset: device
    side: [2.0, 4.0]  # two anchors leave a mirror image; the robots are on their +y side
    sources:
      radios:
        type: sensor_msgs/msg/Range
        topic: "/uwb/tof/n_{first}/n_{second}/distance"
        from: "{first}"
        to: "{second}"
        range: range
        ignore: ["8"]  # has no truth
      parked:  # robots 1 and 2 stand still and serve as anchors
        topic: "/vrpn_client_node/turtlebot{robot}/pose"
        anchor: "{robot}"
        anchor_position: [pose.position.x, pose.position.y]
        only: ["1", "2"]
      mocap:
        topic: "/vrpn_client_node/turtlebot{robot}/pose"
        truth: "{robot}"
        truth_position: [pose.position.x, pose.position.y]
