"""Synthetic networks: static scenes, moving sensors and the radio model."""
