"""The parts of the Transitive Registration module."""
