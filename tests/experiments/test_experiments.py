import json
from importlib.resources import files as resources

import numpy as np
import pandas
import pytest
import xarray
from scipy import io

from pnpframe import InputError, experiments

NAMES = sorted(
    entry.name.removesuffix(".yaml") for entry in resources("pnpframe.conf").joinpath("experiment").iterdir()
)


@pytest.mark.filterwarnings("ignore::pnpframe.PnPWarning")
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_every_experiment_runs_in_a_small_form(name, tmp_path):
    outcome = experiments.run([f"experiment={name}", "small=true"], data=tmp_path, output=tmp_path / "out")
    assert not outcome.failures
    assert len(outcome.table) == len(pandas.read_csv(tmp_path / "out/results.csv")) > 1
    assert xarray.load_dataset(tmp_path / "out/results.nc").sizes["row"] == len(outcome.table)
    assert "numpy" in json.loads((tmp_path / "out/versions.json").read_text())
    assert (tmp_path / "out/plot.png").stat().st_size > 5000


@pytest.mark.slow
def test_a_users_file_runs_on_their_data_and_its_saved_config_repeats_it(files, cli, monkeypatch):
    monkeypatch.setenv("PNPFRAME_DATA", str(files / "elsewhere"))
    (files / "mine.yaml").write_text(
        "dataset: {name: '=1+1 \\${x}', truth: truth.npy, ratio: 2}\nseed: 4\n"
        "variants:\n  auto: []\n  paper: [method=hydefuse-paper]\ngrid: {subspace.rank: [3, 5]}\n"
    )
    done = cli("run", "experiment=mine.yaml", "-o", "first", "algorithm.max_iterations=9")
    assert done.status == 0, done.err
    assert cli("run", "experiment=first/config.yaml", "-o", "second").status == 0
    first, second = (pandas.read_csv(f"{name}/results.csv").drop(columns="seconds") for name in ("first", "second"))
    pandas.testing.assert_frame_equal(first, second, check_exact=True)
    assert (first["dataset"][0], first["iterations"].max(), first["psnr"].nunique()) == ("'=1+1 ${x}", 9, 4)
    assert "not empty" in cli("run", "experiment=mine.yaml", "-o", "first").err


def test_a_failed_run_does_not_lose_a_sweep(files, cli):
    done = cli(
        "run",
        "-m",
        "experiment=fusion",
        "dataset=pair",
        "method=hydefuse",
        "subspace.rank=3,999,5",
        "--data",
        ".",
        "-o",
        "sweep",
    )
    table = pandas.read_csv("sweep/results.csv")
    assert done.status == 1
    assert "subspace.rank=999" in done.err
    assert table["psnr"].notna().tolist() == [True, False, True]
    assert (files / "sweep/2/config.yaml").exists()


def test_the_convergence_experiment_shows_divergence():
    with pytest.warns(match="outside"):
        table = experiments.run(["experiment=convergence", "crop=32", "grid={algorithm.step:[1.8,2.2]}"]).table
    assert table.groupby("algorithm.step")["status"].first().to_dict() == {1.8: "ok", 2.2: "diverged"}


@pytest.mark.parametrize("name", ["pavia", "paris", "chikusei"])
def test_public_data_sets_are_read_by_their_own_names(name, scene, tmp_path):
    cube = scene[..., np.linspace(0, 39, 103 if name == "pavia" else 128).astype(int)]
    io.savemat(tmp_path / "PaviaU.mat", {"paviaU": cube})
    io.savemat(tmp_path / "paris_data_hs_ms.mat", {"HSim": cube, "MSim": cube[..., ::15]})
    io.savemat(tmp_path / "HyperspecVNIR_Chikusei_20140729.mat", {"chikusei": cube})
    keys = ["experiment=fusion", f"dataset={name}", "method=hydefuse", "dataset.window=[0,0,60,60]"]
    assert experiments.run(keys, data=tmp_path).table["psnr"].item() > 28


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tsak: fusion", "Did you mean 'task'"),
        ("variants: [a", "not valid YAML"),
        ("pnpframe_format: 99", "Upgrade"),
        ("grid: {seed: 1}", "list"),
    ],
)
def test_a_bad_experiment_file_is_explained(tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        experiments.run([f"experiment={tmp_path}/bad.yaml"])


@pytest.mark.parametrize(
    "dataset",
    [["wavelengths=[400,900]", "passbands=[[400,600],[600,900]]"], ["hs=hs.npy", "ms=ms.npy"]],
    ids=["simulated", "ready"],
)
def test_bands_that_are_left_out_do_not_count(files, dataset):
    def score(*keys):
        named = ["dataset=own", *(f"dataset.{key}" for key in ["truth=truth.npy", *dataset])]
        return experiments.run(["experiment=fusion", "method=bicubic", *named, *keys], data=files).table["psnr"].item()

    def spoil(bands):
        for name in ("hs.npy", "truth.npy"):
            cube = np.load(name)
            cube[..., bands] = np.random.default_rng(0).permuted(cube[..., bands])
            np.save(name, cube)

    before = score("dataset.without=[[2,4]]")
    spoil(slice(1, 4))
    assert score("dataset.without=[[2,4]]") == before
    assert score("dataset.without=[[2,3]]") < before
    assert score("dataset.without=[[3,4]]") < before
    with pytest.raises(InputError, match="leaves nothing"):
        score("dataset.without=[[1,999]]")
