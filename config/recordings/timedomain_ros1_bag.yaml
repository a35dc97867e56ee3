# A drone among four Time Domain anchors, recorded by Wang, Fang, Nguyen and Xie
# (github.com/sair-lab/localization). Each range message holds its anchor's position.
/**:
  ros__parameters:
    config_version: 1
    sources:
      radios:
        preset: ntu
      mocap:
        topic: /vicon_xb/viconPoseTopic
        truth: "200"
        truth_position: pose.position
