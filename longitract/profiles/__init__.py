"""Fiber-flux profiles along a tract, and their alignment."""
