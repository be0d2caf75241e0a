import json

import numpy as np
import pytest

import pnpframe
from pnpframe import experiments
from pnpframe.experiments.harm import measured, summary
from pnpframe.experiments.random_pairs import Draw


def test_draws_vary_and_repeat(sound):
    scenes = {"fields": sound.truth.transpose(2, 0, 1)}
    labels = [Draw.of(scenes, seed).labels() for seed in range(30)]
    assert labels[7] == Draw.of(scenes, 7).labels()
    assert {0 if each["flaw"] == "none" else each["flaw"].count(":") for each in labels} == {0, 1, 2, 3}
    assert all(len({each[key] for each in labels}) > 3 for key in ("ratio", "hs_bands", "ms_bands", "snr_hs"))


@pytest.mark.slow
def test_harm_and_loss_have_their_signs(sound):
    sensors = {"ratio": 4, "blur": 1, "snr_hs": 35, "snr_ms": 40, "response": sound.srf}
    draw = Draw(seed=0, scene="fields", truth=sound.truth.transpose(2, 0, 1), flaws={"spikes": 2}, **sensors)
    mended, left = (measured(draw, keys) for keys in ([], ["correct.spikes=false"]))
    assert (mended["corrected"], mended["harm"] < -3, abs(mended["loss"]) < 0.1) == ("spikes", True, True)
    assert left["loss"] > 3


def test_the_summary_worked_by_hand():
    rows = [
        {"flaw": "none", "corrected": "light", "harm": 0.5, "loss": 0},
        {"flaw": "none", "corrected": "", "harm": 0, "loss": 0},
        {"flaw": "warp:1", "corrected": "warp", "harm": -9, "loss": 1},
    ]
    assert summary(rows) == {
        "worst harm": "0.50 dB; over 0.3 dB in 1 of 3",
        "false alarms": "in 1 of 2 pairs without a flaw",
        "loss": "median 1.00 dB, mean 1.00, worst 1.00",
        "uncorrected": "median 10.00 dB, mean 10.00, worst 10.00",
    }


def test_the_command_sums_up(cli, tmp_path):
    done = cli("run", "experiment=harm", "draws=1", "scenes=[]", "crop=32", "-o", tmp_path / "out", "--json")
    fields = json.loads(done.out)
    assert (len(fields["rows"]), "worst harm" in fields["summary"]) == (1, True)
    assert np.isfinite(fields["rows"][0]["psnr"])


@pytest.mark.parametrize(
    ("words", "message"),
    [("fusion draws=3", "Only 'task: harm'"), ("harm draws=0", "above 0"), ("harm scenes=[pavoa]", "pavia")],
)
def test_a_wrong_key_is_refused(words, message):
    with pytest.raises(pnpframe.InputError, match=message):
        experiments.run(f"experiment={words}".split())
