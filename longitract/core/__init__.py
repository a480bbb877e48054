"""The types, errors and progress events that every other package shares."""
