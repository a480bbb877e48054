"""Tracking fibres and choosing those that form a tract."""
