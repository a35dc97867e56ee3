uint16 anchor_id
int32 distance_mm  # 0 if the anchor did not answer
float32 variance_mm2
geometry_msgs/Point anchor_position
