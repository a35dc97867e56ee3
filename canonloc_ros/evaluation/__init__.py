"""Replay of recordings through the tracker, its metrics, and the files that show them."""
