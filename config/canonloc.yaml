# One file for the node and for the command line:
#   ros2 launch canonloc localize.launch.py config:=canonloc.yaml
#   canonloc eval BAG --config canonloc.yaml
# The values are the defaults. Lengths are in metres and times in seconds.
/**/canonloc:
  ros__parameters:
    config_version: 1

    # --- The site ---
    # Anchors come from here, from a table id,x,y[,z] beside this file, or from the topic `anchors`.
    # anchors:
    #   A1: [0.0, 0.0, 2.5]
    #   "007": [10.0, 0.0, 2.5]
    # anchors_file: anchors.csv
    # In degrees instead, which also gives each node a NavSatFix. The table may be id,lat,lon[,alt].
    # geodetic_anchors: {A1: [60.45180, 22.26660]}
    # datum: [60.45180, 22.26660]  # the origin; by default the first such anchor
    # Without a tape measure; see docs/survey.md.
    still: ""  # patterns such as "B*" of radios that stand still; they are surveyed
    # survey_file: survey.csv  # written by the service ~/save_anchors, and read at the next start
    anchor_sigma: 0.0  # how far each anchor may be off; above 0 they are refined
    # anchor_sigmas: {A1: 0.3}  # or a column sigma in the table
    dim: 0  # 2 or 3; 0 takes 3 if an anchor or a known height has a z
    # Anchors that lie in one plane leave a mirror image. Any one of these settles it:
    # side: [5.0, 4.0, 0.0]  # a point on the side where the nodes are
    # height: 0.3  # the z of every node
    # heights: {tag1: 0.3}  # or heights_file: heights.csv

    # --- The radios ---
    sigma: 0.0  # range noise; 0 estimates it
    sigma_relative: 0.0  # noise as a fraction of the range
    radio_range: 0.0  # longer readings are dropped; 0 keeps all
    loss: robust  # or none, to trust every link
    offset: auto  # finds antenna delays and a range scale; or none, common, device
    # A driver's own messages, read without a bridge node; see docs/radios.md.
    # sources:
    #   uwb: {preset: gtec}

    # --- Robots: a heading from several antennas or from odometry; see docs/poses.md ---
    # bodies:  # or bodies_file: bodies.csv
    #   robot: {T1: [0.3, 0.0], T2: rear_antenna_frame}
    # Odometry is one more entry under sources:
    #   wheels: {topic: /odom, odometry: robot}
    tf_broadcast: false  # true broadcasts frame_id -> odom once the heading is known
    odom_frame_id: ""  # empty takes the odometry's frame
    base_frame_id: ""  # empty takes its child frame
    global_frame_id: ""  # AMCL's name for frame_id
    transform_tolerance: 1.0

    # --- Tracking ---
    rate: 10.0  # solves per second
    link_timeout: 0.0  # a link expires this long after its last reading; 0 follows the polling
    node_timeout: 0.0  # and a node is forgotten; 0 takes 28 s beyond its links
    acceleration: 0.0  # typical change of velocity in one second, m/s^2; 0 learns it
    max_nodes: 5000
    certify_budget: 10.0  # for one background search for a certificate; 0 turns it off

    # --- ROS ---
    frame_id: map
    frame_from_anchors: false  # true takes the frame that anchor messages name instead
    publish_tf: false  # true broadcasts frame_id -> tf_prefix + id
    tf_prefix: ""
    max_node_topics: 256  # further ~/nodes/<id>/pose topics appear once subscribed to
    queue_size: 500000  # readings that may wait for a solve
    autostart: true  # false leaves configure and activate to a lifecycle manager
