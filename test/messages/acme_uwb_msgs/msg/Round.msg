# One ranging round of an imaginary vendor's tag.
std_msgs/Header header
uint16 tag_id
Reply[] replies
