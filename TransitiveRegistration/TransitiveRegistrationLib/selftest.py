"""The test that a user can run inside Slicer, from the Self Tests module."""

import numpy as np
import slicer
from slicer.ScriptedLoadableModule import ScriptedLoadableModuleTest

from TransitiveRegistrationLib.logic import TransitiveRegistrationLogic

# An eighth of the demo's voxel.
_TOLERANCE_MM = 0.5


class SelfTest(ScriptedLoadableModuleTest):
    """Registers the demo study and compares the result with the planted head poses."""

    def setUp(self) -> None:
        """Close the scene."""
        slicer.mrmlScene.Clear(0)

    def test_demoIsRegistered(self) -> None:
        """The planted poses come back, and only the pairwise methods leave a discrepancy."""
        logic = TransitiveRegistrationLogic()
        self.delayDisplay("Simulating the demo study")
        truth = logic.startDemo().wait().truth
        self.delayDisplay("Registering")
        results = logic.startRegistration().wait()

        points = 50 * np.vstack([np.eye(3), -np.eye(3)])
        for planted, transform in zip(truth, results.transforms, strict=True):
            matrix = slicer.util.arrayFromTransformMatrix(transform)
            found = planted.head_to_scanner.apply(points) @ matrix[:3, :3].T + matrix[:3, 3]
            error = np.linalg.norm(found - truth[0].head_to_scanner.apply(points), axis=1)
            self.assertLess(error.max(), _TOLERANCE_MM)
        self.assertLess(results.figures["transitive"]["eta_mm"], 1e-6)
        self.assertGreater(results.figures["pairwise"]["eta_mm"], 1e-4)
        self.delayDisplay("Test passed")
