"""Registering one person's scans to each other and to the MNI template."""
