"""Markups and segments as regions, checked against Slicer's own idea of what is inside."""

import numpy as np
import pytest
import slicer
import vtk

from longitract.core.errors import InputError
from longitract.core.image import Image
from longitract.core.regions import Box, Ellipsoid, Mask, Outline
from longitract.core.rigid import Rigid
from longitract.slicerui.regions import new_region_node, node_from_region, region_from_node
from Testing.support import shared

TURN = Rigid.from_parameters([0.3, -0.5, 0.4], [4, -3, 6]).matrix
POINTS = np.random.default_rng(0).uniform(-25, 25, (4000, 3))
SHEAR = np.array([[9, 4, 0, 1], [0, 7, 0, 2], [0, 0, 12, -3], [0, 0, 0, 1.0]])


def put_under(node, *matrices):
    for matrix in matrices:
        transform = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLLinearTransformNode")
        slicer.util.updateTransformMatrixFromArray(transform, matrix)
        node.SetAndObserveTransformNodeID(transform.GetID())
        node = transform


def region_of(node):
    is_segment = node.IsA("vtkMRMLSegmentationNode")
    return region_from_node(node, node.GetSegmentation().GetNthSegmentID(0) if is_segment else "")


def blob():
    data = np.zeros((9, 12, 7), bool)
    data[2:7, 3:11, 1:4] = data[2:4, 3:5, 4:7] = True
    return Mask(Image(data, TURN @ np.diag([-2, 2, 3, 1.0])))


@pytest.mark.parametrize("parents", [(), (TURN,), (TURN, TURN)])
def test_a_rotated_box_holds_what_slicer_says_it_holds(host, parents):
    path = shared("formats/slicer-generated/roi_rotated.mrk.json")
    node = host.scene.GetNodeByID(slicer.modules.markups.logic().LoadMarkups(str(path)))
    put_under(node, *parents)
    points = POINTS / 2 + node.GetCenterWorld()
    expected = [node.IsPointInROIWorld(point) for point in points]
    assert 200 < sum(expected) < 3800
    assert region_from_node(node).contains(points).tolist() == expected


def test_a_box_under_a_scaling_has_the_size_it_is_drawn_at(host):
    node = node_from_region(host.scene, Box(np.diag([4, 5, 6, 1.0])), "box")
    put_under(node, np.diag([2, 2, 2, 1.0]))
    np.testing.assert_allclose(region_from_node(node).bounds()[1], [8, 10, 12])


@pytest.mark.parametrize(
    "region",
    [
        Box(TURN @ np.diag([14, 6, 9, 1.0])),
        Box(TURN @ np.diag([-14, 6, 9, 1.0])),
        Ellipsoid.sphere(np.array([3.0, -2, 5]), 11),
        Outline(np.array([[-20, -20, 0], [20, -15, 0], [0, 0, 0], [5, 20, 0.0]]), 8).transformed(
            TURN
        ),
        blob(),
    ],
    ids=["box", "mirrored box", "sphere", "outline", "mask"],
)
def test_a_region_survives_its_node_and_follows_a_transform(host, region):
    node = node_from_region(host.scene, region, "roi")
    assert region.contains(POINTS).sum() > 20
    assert np.array_equal(region_of(node).contains(POINTS), region.contains(POINTS))
    put_under(node, TURN)
    moved = region.transformed(TURN)
    assert np.array_equal(region_of(node).contains(POINTS), moved.contains(POINTS))


@pytest.mark.parametrize("region", [Box(SHEAR), Ellipsoid(np.diag([16, 8, 8, 1.0]))])
def test_a_shape_that_no_markup_has_becomes_a_segment(host, region):
    node = node_from_region(host.scene, region, "roi")
    assert node.IsA("vtkMRMLSegmentationNode")
    inside, wanted = region_of(node).contains(POINTS), region.contains(POINTS)
    assert (inside & wanted).sum() / (inside | wanted).sum() > 0.85


def test_segments_that_share_a_labelmap_stay_apart(host):
    labels = np.zeros((10, 10, 10), np.uint8)
    labels[2:4, 5:9, 1:3], labels[6:8, 1:3, 4:9] = 1, 2
    volume = slicer.util.addVolumeFromArray(labels, TURN, nodeClassName="vtkMRMLLabelMapVolumeNode")
    node = host.scene.AddNewNodeByClass("vtkMRMLSegmentationNode")
    slicer.modules.segmentations.logic().ImportLabelmapToSegmentationNode(volume, node)
    centres = Image(labels.T, TURN).grid.centres().reshape(-1, 3)
    for label, segment in enumerate(node.GetSegmentation().GetSegmentIDs(), start=1):
        inside = region_from_node(node, segment).contains(centres)
        assert np.array_equal(inside, labels.T.ravel() == label)


def test_the_ball_on_screen_is_the_sphere(host):
    node = node_from_region(host.scene, Ellipsoid.sphere(np.zeros(3), 30), "ball")
    node.GetDisplayNode().SetSelectedColor(0, 1, 0)
    view = host.views["Red"]
    view.node.SetFieldOfView(200, 200, 1)
    assert view.colour_at([28, 0, 0])[1] > 60
    assert view.colour_at([32, 0, 0])[1] == 0


@pytest.mark.parametrize("shape", ["box", "sphere", "curve", "segment"])
def test_what_is_not_drawn_is_no_region(host, shape):
    assert region_of(new_region_node(host.scene, shape, "roi")) is None


def test_rois_that_would_mislead_are_refused(host):
    box = node_from_region(host.scene, Box(np.diag([5, 5, 5, 1.0])), "box")
    box.SetInsideOut(True)
    bent = Outline(np.array([[0, 0, 0], [30, 0, 15], [30, 30, 0], [0, 30, 15.0]]))
    points = host.scene.AddNewNodeByClass("vtkMRMLMarkupsFiducialNode")
    points.AddControlPoint(vtk.vtkVector3d(0, 0, 0))
    line = host.scene.AddNewNodeByClass("vtkMRMLMarkupsLineNode")
    for node, cause in [
        (box, "inside out"),
        (node_from_region(host.scene, bent, "curve"), "not flat"),
        (points, "absolute glyph size"),
        (line, "cannot serve"),
    ]:
        with pytest.raises(InputError, match=cause):
            region_from_node(node)
