# The warehouse with racks in it, so that many links are blocked. See warehouse.yaml for the keys.
# After a change: python -m canonloc_ros.simulation.worlds worlds/aisles.yaml
version: 1
size: [30, 20]
wall_height: 3.0
antenna_height: 0.3  # of the robots

anchors:  # x, y, z
  anchor1: [0.5, 0.5, 2.5]
  anchor2: [15.0, 0.5, 2.5]
  anchor3: [29.5, 0.5, 2.5]
  anchor4: [29.5, 19.5, 2.5]
  anchor5: [15.0, 19.5, 2.5]
  anchor6: [0.5, 19.5, 2.5]

walls:  # from x, y to x, y
  - [[0.0, 9.5], [3.0, 9.5]]
  - [[26.5, 10.5], [30.0, 10.5]]
  - [[8.0, 11.5], [8.0, 15.5]]
  - [[22.0, 4.5], [22.0, 8.5]]
  - [[11.5, 0.0], [11.5, 2.0]]
  - [[18.5, 18.0], [18.5, 20.0]]
  - [[4.7, 5.0], [8.3, 5.0]]
  - [[21.7, 15.0], [25.3, 15.0]]
  - [[13.0, 4.2], [13.0, 5.0]]
  - [[16.3, 2.0], [16.3, 4.6]]
  - [[13.8, 15.4], [13.8, 18.0]]
  - [[6.0, 13.5], [9.5, 13.5]]
  - [[20.5, 6.5], [24.0, 6.5]]
  - [[27.5, 2.0], [27.5, 6.0]]
  - [[2.5, 14.0], [2.5, 18.0]]

# Each robot drives a circle: `period` seconds a lap (negative: clockwise), from `start` degrees.
robots:
  robot1: {centre: [15.0, 10.0], radius: 4.6, period: 40, start: 0}
  robot2: {centre: [8.5, 13.5], radius: 4.4, period: -40, start: 270}
  robot3: {centre: [21.5, 6.5], radius: 4.4, period: -40, start: 60}
  robot4: {centre: [6.5, 5.0], radius: 3.2, period: 40, start: 210}
  robot5: {centre: [23.5, 15.0], radius: 3.2, period: 40, start: 210}
  robot6: {centre: [13.0, 5.5], radius: 2.4, period: -20, start: 60}
  robot7: {centre: [17.0, 14.5], radius: 2.4, period: -20, start: 120}
  robot8: {centre: [15.0, 10.0], radius: 1.6, period: 20, start: 30}
