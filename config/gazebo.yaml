# The radio and the localizer for worlds/warehouse.*. Copy this file for a world of your own, and
# pass it to gazebo.launch.py as config:=FILE.

/**/radio:
  ros__parameters:
    robot_models: "robot*"     # shell patterns, separated by commas
    anchor_models: "anchor*"
    radio_range: 18.0          # m
    noise: 0.10                # m
    device_offset: 0.02        # m, standard deviation over the devices
    dropout: 0.05
    nlos_bias: 0.8             # m for each wall in the way
    rate: 10.0                 # Hz
    seed: 0

/**/canonloc:
  ros__parameters:
    config_version: 1
    # The anchors hang at one height, so ranges cannot tell the floor from its mirror image above.
    height: 0.3                # m, of the robots' antennas
