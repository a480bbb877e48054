"""What the job tests run in the background."""

import os
import signal
import time

from longitract.core.errors import InputError
from longitract.core.notices import warn
from longitract.core.progress import Event


def echo(value, progress):
    print("a library's chatter, with no line end", end="")
    progress(Event("echoing", 1, 2, {"text": "żółw"}))
    warn("mind this")
    return value


def describe(scan):
    return scan.data.dtype.name, scan.data.flags.f_contiguous, scan


def hold_the_interpreter(progress):
    """One long call that lets no other thread run."""
    progress(Event("busy", 0, 1, {"pid": os.getpid()}))
    return sum(range(10**12))


def leave_a_mark(path):
    time.sleep(0.5)
    path.touch()


def fail(how):
    if how == "input":
        raise InputError("scan.nii: is broken. Mend it.")
    if how == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    return {}[how]
