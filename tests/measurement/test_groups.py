import numpy as np
import pytest
from scipy import stats

from napari_regularity.measurement.groups import compare_groups, imaging_warnings, pool_samples

RNG = np.random.default_rng(0)
VALUES = {"control": RNG.normal(1, 1, 5), "low": RNG.normal(2, 3, 8), "one": np.array([4.0])}


def samples(values):
    rows = [(group, n, x) for group, each in values.items() for n, x in enumerate(each)]
    return dict(zip(("group", "sample", "x"), zip(*rows, strict=True), strict=True))


def test_means_and_differences_are_those_of_scipy():
    table = compare_groups(samples(VALUES | {"low": [*VALUES["low"], None]}), "x", "control")
    assert table["n"].tolist() == [5, 8, 1]
    for row, values in enumerate([VALUES["control"], VALUES["low"]]):
        interval = stats.ttest_1samp(values, 0).confidence_interval()
        assert (table["mean_low"][row], table["mean_high"][row]) == pytest.approx(interval)
    welch = stats.ttest_ind(VALUES["low"], VALUES["control"], equal_var=False)
    found = [table[name][1] for name in ("difference_low", "difference_high", "p")]
    assert found == pytest.approx([*welch.confidence_interval(), welch.pvalue])
    assert table["difference"][2] == pytest.approx(4 - VALUES["control"].mean())
    assert np.isnan([table["difference"][0], table["mean_low"][2], table["p"][2]]).all()
    with pytest.raises(ValueError, match="control, low, one"):
        compare_groups(samples(VALUES), "x", "placebo")


def test_n_counts_samples_however_many_images_they_have():
    rows = {
        "group": ["a"] * 6,
        "sample": ["mouse 1"] * 4 + ["mouse 2"] * 2,
        "label": [1, 2] * 3,
        "area": [10, 90, 290, 10, 50, 50],
        "h": [0.2, 0.8, 0.4, None, 0.5, 0.6],
    }
    pooled = pool_samples(rows, ["h"])
    assert pooled["share"].tolist() == [0.75, 0.25, 0.5, 0.5]
    assert pooled["h"] == pytest.approx([0.3, 0.8, 0.5, 0.6])
    table = compare_groups(pooled, "share")
    assert (table["n"].tolist(), table["mean"].tolist()) == ([2, 2], [0.625, 0.375])


def test_groups_that_were_imaged_otherwise_are_named_and_others_seldom():
    def warnings(shift):
        values = {"a": RNG.normal(1, 0.1, 5), "b": RNG.normal(1 + shift, 0.1, 5)}
        rows = samples(values)
        return imaging_warnings(rows | {"sharpness": rows["x"], "noise": RNG.random(10)})

    assert "a and b differ in sharpness" in warnings(0.5)[0]
    assert sum(bool(warnings(0)) for _ in range(200)) < 18
