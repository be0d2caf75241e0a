import numpy as np
import pytest

from pnpframe.experiments.error import contrast, measured, summary
from pnpframe.experiments.random_pairs import Draw


def test_the_contrast_is_of_the_worst_tenth_over_the_better_half():
    expected = np.arange(20)[::-1]
    squares = np.array([16, 2, *[100] * 8, *[1] * 10])
    assert contrast(expected, squares) == pytest.approx(3)


def test_a_draw_is_measured_against_its_truth(sound):
    sensors = {"response": sound.srf, "ratio": 4, "blur": 1, "snr_hs": 35, "snr_ms": 40}
    row = measured(Draw(seed=0, scene="", truth=sound.truth[:64, :64].transpose(2, 0, 1), flaws={}, **sensors), [])
    assert 0.5 < row["expected_error"] / row["true_error"] < 2
    assert (row["verdict"], row["true_error"] < row["true_interpolation"]) == ("good", True)


def test_the_summary_counts():
    keys = ("expected_error", "true_error", "contrast", "true_interpolation", "verdict")
    rows = [(1, 1, 2, 3, "good"), (1, 4, 1.4, 3, "good"), (6, 4, 1.5, 3, "doubtful")]
    assert list(summary([dict(zip(keys, row, strict=True)) for row in rows]).values()) == [
        "median 1.00",
        "2 of 3",
        "at least 1.5 in 2 of 3",
        "2, of which 1 were called good",
    ]
