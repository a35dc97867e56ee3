"""Endpoints without QoS event handlers, each of which would slow every turn of the executor."""

from functools import partial

try:
    from rclpy import event_handler
except ImportError:  # Humble
    from rclpy import qos_event as event_handler  # type: ignore[no-redef]

quiet_publisher = partial(event_handler.PublisherEventCallbacks, use_default_callbacks=False)
quiet_subscription = partial(event_handler.SubscriptionEventCallbacks, use_default_callbacks=False)
