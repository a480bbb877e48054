"""The errors LongiTract raises on purpose."""


class LongiTractError(Exception):
    """A failure whose message is written for the user."""


class InputError(LongiTractError, ValueError):
    """Input that cannot be used. The message names the file, the cause and the remedy."""


class OutputError(LongiTractError):
    """A result that cannot be written where it was asked for."""


class Cancelled(LongiTractError):
    """Raised by a progress callback to stop the work that called it."""
