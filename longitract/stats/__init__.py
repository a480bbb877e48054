"""Norms, anomalies, group tests and change over time."""
