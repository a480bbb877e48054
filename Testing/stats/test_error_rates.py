"""Quick, seeded versions of the benchmarks of false alarms and power."""

import numpy as np
import pytest

from longitract.profiles.group_alignment import Method, align_tract
from longitract.stats.linear import fit_effect
from longitract.stats.scans import NodeTable
from Testing.stats.simulations import QUIET, cohort, flagged, plant, study

SEEDS = range(5000, 5004)


@pytest.mark.slow
def test_at_most_7_percent_of_healthy_people_are_flagged_per_tract():
    people = []
    for seed in range(5000, 5008):
        result = study(cohort(30, seed=seed, tracts=7), 17, metrics=["fa_ffdd"], permutations=0)
        people.extend(flagged(result.summary.query("group == 'case'")))
    assert len(people) > 700
    assert 0.02 < np.mean(people) <= 0.07


@pytest.mark.slow
def test_at_most_7_percent_of_null_group_comparisons_have_a_finding():
    # With fewer comparisons, an exact 5% test would often pass 7% by chance.
    rng, found = np.random.default_rng(6000), []
    for tract in NodeTable(cohort(30, seed=6000, tracts=20, nodes=50)).tracts():
        alignment = align_tract(tract, np.arange(30), Method(), guide="fa_ffdd")
        for metric in ("fa_ffdd", "md", "ffd") * 20:
            values = rng.permutation(alignment.values(metric))
            effect = fit_effect(values, np.arange(30) // 17, np.ones((30, 1)), permutations=499)
            found.append(min(effect.p_fwe.min(), effect.p_fdr.min()) < 0.05)
    assert len(found) == 1200
    assert 0.03 < np.mean(found) <= 0.07


@pytest.mark.slow
def test_p_person_holds_over_tracts_metrics_and_visits():
    people = []
    for seed in range(7000, 7016):
        nodes = cohort(28, seed=seed, tracts=2, visits=2, nodes=30)
        result = study(nodes, 8, metrics=["fa", "md", "ffd"], permutations=0)
        people.extend(flagged(result.summary.query("group == 'case'"), "p_person", ["subjectID"]))
    assert 0.01 < np.mean(people) <= 0.07


@pytest.mark.parametrize(("shape", "gain"), [("curved", 1.5), ("straight", 1.0)])
def test_alignment_raises_the_z_of_a_focal_drop(shape, gain):
    before, after = (
        plant(shape, Method(name), seeds=SEEDS, variation=QUIET) for name in ("none", "fmm")
    )
    assert after.peak_z["fa_ffdd"] >= gain * before.peak_z["fa_ffdd"]
    assert after.found["fa_ffdd"] > before.found["fa_ffdd"]


def test_ffdd_finds_a_loss_of_coherence_that_plain_fa_misses():
    losses = {"fa_drop": 0.0, "coherence_drop": 0.2}
    metrics = ("fa", "fa_ffdd", "ffd")
    found = plant("curved", Method(), seeds=SEEDS, variation=QUIET, metrics=metrics, **losses).found
    assert min(found["fa_ffdd"], found["ffd"], found["combined"]) > 0.7
    # Not the nominal rate: the little that the spot bends the path misplaces FA there.
    assert found["fa"] < found["fa_ffdd"] / 4
