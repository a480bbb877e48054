import numpy as np
import pytest
import skfmm

from longitract.core.threads import limit_threads
from longitract.profiles import marching
from longitract.profiles.marching import align_pair, arrival_times, backtrack, match_nodes

NODES = np.arange(100.0)
WARPED = NODES + 5.3 * np.sin(np.pi * NODES / 99) - 2 * np.sin(2 * np.pi * NODES / 99)


def helix(nodes):
    turn = nodes / 16
    size = 0.5 + 0.1 * np.sin(nodes / 7)
    return size[:, None] * np.stack([np.cos(turn), np.sin(turn), np.full_like(turn, 0.3)], 1)


def oracle_times(cost):
    """scikit-fmm's first-order solution from the corner."""
    front = np.ones_like(cost)
    front[0, 0] = 0
    return np.asarray(skfmm.travel_time(front, 1 / cost, order=1))


def test_times_equal_scikit_fmm_where_every_shortest_path_is_monotone():
    i, j = np.indices((80, 80))
    cost = 1 + (i + j) / 200 + 0.1 * np.cos(np.hypot(i, j) / 9)
    assert arrival_times(cost[..., None])[..., 0] == pytest.approx(oracle_times(cost), rel=1e-6)


def test_times_along_the_path_equal_scikit_fmm_on_a_dissimilarity_map():
    matching = align_pair(helix(NODES), helix(WARPED))
    cost = matching.cost.astype(float)
    ours, theirs = arrival_times(cost[..., None])[..., 0], oracle_times(cost)
    path = tuple(np.round([matching.first, matching.second]).astype(int))
    assert ours[path] == pytest.approx(theirs[path], rel=1e-4)
    assert (ours >= theirs - 1e-9).all()


def test_path_refracts_by_snells_law():
    cost = np.ones((201, 201, 1))
    cost[101:] = 1.3
    first, second = backtrack(arrival_times(cost))[:, :, 0]
    crossing = np.linspace(0, 200, 20001)
    time = np.hypot(100, crossing) + 1.3 * np.hypot(100, 200 - crossing)
    assert np.interp(100, first, second) == pytest.approx(crossing[time.argmin()], abs=1)


def test_a_known_warp_is_recovered_below_one_node():
    matching = align_pair(helix(WARPED), helix(NODES), stiffness=0.2)
    assert np.abs(matching.second_at(NODES) - WARPED).mean() < 0.15


@pytest.mark.parametrize("nodes", [100, 61])
def test_path_is_monotone_from_corner_to_corner_and_the_same_when_swapped(nodes):
    noise = np.random.default_rng(0).normal(0, 0.05, (nodes, 3))
    first, second = helix(WARPED), helix(np.linspace(0, 99, nodes)) + noise
    there, back = align_pair(first, second), align_pair(second, first)
    assert there.first == pytest.approx(back.second, abs=1e-4)
    assert there.second == pytest.approx(back.first, abs=1e-4)
    assert min(np.diff(there.first).min(), np.diff(there.second).min()) > -1e-9
    assert [*there.first[[0, -1]], *there.second[[0, -1]]] == [0, 99, 0, nodes - 1]


@pytest.mark.parametrize("profile", [helix(NODES), np.ones(100), np.full(100, np.nan)])
def test_equal_flat_or_empty_profiles_match_node_for_node(profile):
    assert align_pair(profile, profile).second_at(NODES) == pytest.approx(NODES, abs=1e-4)


def test_path_does_not_depend_on_the_metrics_unit():
    paths = [align_pair(helix(WARPED) * unit, helix(NODES) * unit).second for unit in (1, 1e-3)]
    assert paths[0] == pytest.approx(paths[1], abs=1e-2)


def test_a_gap_hardly_moves_the_path():
    gapped = helix(NODES)
    gapped[40:48] = np.nan
    whole, broken = (align_pair(helix(WARPED), p).second_at(NODES) for p in (helix(NODES), gapped))
    assert broken == pytest.approx(whole, abs=1)


def test_batches_and_threads_give_the_single_pairs_result(monkeypatch):
    monkeypatch.setattr(marching, "_BATCH_CELLS", 20_000)
    profiles = np.stack([helix(NODES + share * (WARPED - NODES)) for share in (1, -1, 0.5)])
    with limit_threads(2):
        together = match_nodes(np.stack([helix(NODES)] * 3), profiles)
    alone = [align_pair(helix(NODES), profile).second_at(NODES) for profile in profiles]
    assert together == pytest.approx(np.array(alone), abs=1e-4)
