from concurrent.futures import ThreadPoolExecutor

import hydra
import pytest
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra

from pnpframe import InputError
from pnpframe.api.choices import choose
from pnpframe.registry.composing import compose, expand_sweep


def choices(*overrides):
    return choose(overrides, None, None, None)


def test_a_method_brings_defaults_that_the_user_can_override():
    assert choices().config["algorithm"]["_name_"] == "krylov"
    assert choices("denoiser=tv").config["algorithm"]["_name_"] == "pgd"
    chosen = choices("algorithm.step=1", "method=hydefuse-paper", "seed=3", "forward.ratio=8/3").recipe
    assert (type(chosen.algorithm).__name__, chosen.algorithm.step, chosen.denoiser.stages[0].seed) == ("PGD", 1.0, 3)
    assert chosen.settings.forward.ratio == (8 / 3, 8 / 3)


def test_stages_are_built_by_name():
    stages = choices("denoiser=cascade", "denoiser.stages=[{_name_:gaussian,width:2},caskd]").recipe.denoiser.stages
    assert (stages[0].width, type(stages[1]).__name__) == (2, "CasKD")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("method=hydefuze", "Did you mean 'hydefuse'"),
        ("denoiser.sigma=1", "Did you mean 'denoiser.sigma"),
        ("subspce.rank=3", "Did you mean 'subspace.rank'"),
        ("metod=mixture", "Did you mean 'method'"),
        ("+extra=1", "Unknown key 'extra'"),
        ("algorithm.step=abc", "abc"),
        ("subspace.rank=x", "subspace.rank"),
        ("subspace.rank=0", "positive"),
        ("forward.boundary=warp", "Did you mean 'wrap'"),
        ("forward.offset=[1,2,3]", "pair"),
        ("forward.ratio=(", "forward.ratio"),
        ("denoiser.sigma2=abc", "sigma2"),
        ("mixture", "key=value"),
    ],
)
def test_bad_settings_name_their_cause(override, message):
    with pytest.raises(InputError, match=message):
        choices(override)


def test_the_callers_hydra_is_left_alone(tmp_path):
    (tmp_path / "mine.yaml").write_text("answer: 42\n")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        stored, loader = set(ConfigStore.instance().repo), GlobalHydra.instance().hydra
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(lambda seed: compose("config", [f"seed={seed}"])["seed"], range(4))) == [0, 1, 2, 3]
        assert (set(ConfigStore.instance().repo), GlobalHydra.instance().hydra) == (stored, loader)
        assert str(hydra.version.getbase()) == "1.3"
        assert hydra.compose("mine").answer == 42


def test_sweeps_expand():
    assert expand_sweep(["a=1,2", "b=[3,4]", "c=range(1)"]) == [["a=1", "b=[3,4]", "c=0"], ["a=2", "b=[3,4]", "c=0"]]
