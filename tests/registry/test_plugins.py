import json

import pytest
from helpers import SMOOTH, install, python

from pnpframe import InputError
from pnpframe.registry import plugins


def command(environment, *arguments):
    return python("-m", "pnpframe", *arguments, env=environment)


@pytest.mark.slow
def test_a_third_party_denoiser_is_listed_verified_and_run(files):
    environment = install(files / "site", "my-smooth", SMOOTH)
    assert (
        json.loads(command(environment, "list", "--json").stdout)["details"]["denoiser"]["smooth"]["package"]
        == "my-smooth"
    )
    assert command(environment, "verify", "smooth").returncode == 0
    fused = command(
        environment, "fuse", "hs.npy", "ms.npy", "-o", "f.npy", "denoiser=smooth", "denoiser.weight=0.3", "--json"
    )
    assert json.loads(fused.stdout)["config"]["denoiser"] == {"_name_": "smooth", "weight": 0.3}


@pytest.mark.slow
def test_a_false_claim_fails_on_the_command_line_and_in_pytest(tmp_path):
    source = SMOOTH.replace("{Property.LINEAR,", "{Property.POSITIVE_SEMIDEFINITE, Property.LINEAR,").replace(
        "0.5", "0.9"
    )
    environment = install(tmp_path / "site", "my-smooth", source)
    done = command(environment, "verify", "smooth", "--json")
    failed = [check["property"] for check in json.loads(done.stdout)["checks"] if not check["passed"]]
    assert (done.returncode, failed) == (1, ["positive-semidefinite"])
    assert "replay: pnpframe verify smooth" in done.stderr
    assert command(environment, "verify", "smooth", "denoiser.weight=0.4").returncode == 0

    assert python("-m", "pytest", env=environment, cwd=tmp_path).returncode == pytest.ExitCode.NO_TESTS_COLLECTED
    (tmp_path / "pytest.ini").write_text("[pytest]\npnpframe_verify = my-smooth\n")
    done = python("-m", "pytest", env=environment, cwd=tmp_path)
    assert "1 failed" in done.stdout
    assert "'positive-semidefinite' fails" in done.stdout


def test_broken_plugins_warn_and_leave_the_rest(tmp_path):
    hook = "import pnpframe\n@pnpframe.hookimpl\ndef pnpframe_{}():\n    return {}\n"
    broken = {
        "a-import": "raise RuntimeError('no')",
        "b-misspelt": hook.format("denoizers", "{}"),
        "c-raises": hook.format("denoisers", "1 / 0"),
        "d-not-a-class": hook.format("denoisers", "{'odd': 3}"),
        "e-duplicate": SMOOTH.replace('"smooth"', '"caskd"'),
    }
    for name, source in broken.items():
        install(tmp_path, name, source)
    done = command(install(tmp_path, "z-smooth", SMOOTH), "list", "--json")
    found = json.loads(done.stdout)["details"]["denoiser"]
    assert (found["caskd"]["package"], found["smooth"]["package"]) == ("pnpframe", "z-smooth")
    assert all(f"package {name} is skipped" in done.stderr for name in broken)


def test_a_missing_package_names_its_install_command(monkeypatch):
    monkeypatch.setattr(plugins, "entries", lambda: {"denoiser": {}})
    with pytest.raises(InputError, match=r"pip install \./plugins/pnpframe-torch"):
        plugins.lookup("denoiser", "dncnn")
