"""How long Transitive Registration keeps the window waiting, and how soon Cancel takes effect.

python -m Testing.benchmarks.slicer_window
"""

import tempfile
import time
from dataclasses import replace
from itertools import pairwise

import numpy as np

from longitract.io.scans import read_dwi
from Testing.benchmarks.measure import DATA
from Testing.host.driver import Host
from Testing.support import CANON_SERIES, ROOT


def enlarged(scan):
    """1.5 x 1.5 x 3 mm voxels and five repeats: 160 x 160 x 40 x 65, or 266 MB."""
    data = np.tile(scan.data.repeat(2, axis=0).repeat(2, axis=1), 5)
    affine = scan.affine @ np.diag([0.5, 0.5, 1, 1])
    bvals, bvecs = np.tile(scan.bvals, 5), np.tile(scan.bvecs, (5, 1))
    return replace(scan, data=data, affine=affine, bvals=bvals, bvecs=bvecs)


def measure(host, name, scans):
    import qt

    from longitract.slicerui.volumes import add_scan_node

    host.reset()
    panel = host.open("TransitiveRegistration")
    panel.logic.setVisits([add_scan_node(scan, "visit") for scan in scans])
    host.settle()

    host.click(panel.ui.registerButton)
    host.wait_until(lambda: panel.ui.readoutTable.rowCount > 0)
    process, began = panel.registration.status.job._process, time.perf_counter()
    host.click(panel.registration.status.cancel_button)
    host.wait_until(lambda: process.status is not None)
    cancel = time.perf_counter() - began

    ticks, timer = [time.perf_counter()], qt.QTimer()
    timer.connect("timeout()", lambda: ticks.append(time.perf_counter()))
    timer.start(100)
    with host.heartbeat() as cpu_gaps:
        host.click(panel.ui.registerButton)
        host.wait_until(lambda: not panel.busy)
    ticks.append(time.perf_counter())
    assert panel.logic.results.complete, panel.registration.status.note.text
    gaps = [later - earlier for earlier, later in pairwise(ticks)]
    print(
        f"{name}: run {ticks[-1] - ticks[0]:.1f} s; cancel {cancel:.2f} s; timer's gaps: median "
        f"{np.median(gaps):.2f} s, longest {max(gaps):.2f} s, most CPU {max(cpu_gaps):.2f} s"
    )


def main():
    series = [read_dwi(DATA / f"dwi/{name}.nii.gz") for name in CANON_SERIES]
    with tempfile.TemporaryDirectory() as temporary:
        host = Host(temporary, [ROOT / "TransitiveRegistration"])
        measure(host, "Canon series", series)
        measure(host, "Three scans of 266 MB", map(enlarged, series[:3]))


if __name__ == "__main__":
    main()
