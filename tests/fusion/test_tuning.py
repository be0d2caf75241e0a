"""A method asks any denoiser to tune itself, and runs the one that it was given."""

import numpy as np
import pytest
from helpers import psnr, values

import pnpframe
from pnpframe.denoisers import BandwiseKernel, Cascade, CasKD, ClusterKernel, Gaussian, MixturePrior

METHODS = ["hydefuse", "hydefuse-paper", "mixture"]


class Ran(Exception):
    pass


@pytest.mark.parametrize("keys", [[], ["tiles.size=32"]])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("base", [CasKD, Cascade, BandwiseKernel, ClusterKernel, MixturePrior])
def test_a_subclass_is_what_runs(pair, base, method, keys):
    class Own(base):
        def freeze(self, guide, sigma):
            raise Ran

    with pytest.raises(Ran):
        pair.fuse(*keys, method=method, denoiser=Own())


def test_a_subclass_is_tuned_like_its_base_and_certified_for_what_it_does(pair):
    class Same(CasKD):
        pass

    class Louder(CasKD):
        def freeze(self, guide, sigma):
            return 1.01 * super().freeze(guide, sigma)

    np.testing.assert_array_equal(values(pair.fuse(denoiser=Same())), values(pair.fuse()))
    assert not pair.fuse("algorithm.max_iterations=2", denoiser=Louder()).certificate.guaranteed


def test_an_override_that_an_iteration_cannot_use_is_pointed_out(pair):
    class Clipped(CasKD):
        def __call__(self, x, sigma):
            return super().__call__(x, sigma).clip(0)

    with pytest.warns(pnpframe.PnPWarning, match="Clipped overrides __call__"):
        pair.fuse(denoiser=Clipped())


class SelfTuning(Gaussian):
    asked = None

    def tuned_to(self, problem):
        self.asked = problem
        return SelfTuning(np.sqrt(2 * problem.strength))

    def used_settings(self):
        return {"own_width": np.float64(self.width)}


@pytest.mark.parametrize("wrap", [lambda own: own, lambda own: Cascade([own])])
def test_a_plugin_tunes_itself_and_reports_it(pair, wrap):
    own = SelfTuning(width=5)
    result = pair.fuse(denoiser=wrap(own))
    problem = own.asked
    assert result.parameters["own_width"] == np.sqrt(2 * problem.strength)
    assert result.certificate.guaranteed
    # This width is the Gaussian prior itself, so it must do about as well as the default.
    assert psnr(result, pair.truth) > psnr(pair.fuse(), pair.truth) - 1

    differences = np.concatenate(
        [np.diff(problem.guide, axis=axis).reshape(len(problem.guide), -1) for axis in (1, 2)], 1
    )
    np.testing.assert_allclose(problem.detail, np.sqrt(np.mean(differences**2, 1)), rtol=1e-3)
    assert problem.strength == pytest.approx((problem.sigma / result.parameters["detail"][0]) ** 2)


def test_the_published_method_asks_for_published_settings(pair):
    pair.fuse("algorithm.max_iterations=1", method="hydefuse-paper", denoiser=(own := SelfTuning()))
    assert own.asked.published
    used = pair.fuse("algorithm.max_iterations=1", "denoiser.radius2=3", method="hydefuse-paper").parameters
    assert [used[key] for key in ("sigma1", "sigma2", "radius1", "radius2", "patch2")] == [25 / 255, 15 / 255, 5, 3, 7]


@pytest.mark.parametrize("filter_", [Gaussian(1.5), Cascade([Gaussian(1), Gaussian(1)])])
def test_a_fixed_filter_that_declines_is_weakened(pair, filter_):
    assert psnr(pair.fuse(denoiser=filter_), pair.truth) > psnr(pair.fuse(), pair.truth) - 1


def test_a_tuning_method_that_returns_nothing_is_refused(pair):
    class Forgetful(Gaussian):
        def tuned_to(self, problem):
            self.width = 1

    with pytest.raises(pnpframe.InputError, match="tuned_to returned NoneType"):
        pair.fuse(denoiser=Forgetful())
