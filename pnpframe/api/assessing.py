"""``assess``."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pnpframe.api.choices import Choices, choose
from pnpframe.api.pairs import Given, Inputs, open_pair
from pnpframe.api.scoring import score
from pnpframe.core.arrays import Array
from pnpframe.core.errors import require
from pnpframe.core.progress import Progress, silent
from pnpframe.core.threads import limit_threads
from pnpframe.fusion import pipeline
from pnpframe.fusion.assessment import Case, at_full_scale, at_reduced_scale, distortions, part_of
from pnpframe.fusion.corrections.framework.scene import CorrectedScene
from pnpframe.fusion.geometry.scene import Scene, Window
from pnpframe.fusion.methods.interface import Method
from pnpframe.fusion.methods.interpolation import Interpolation
from pnpframe.fusion.solving import Recipe
from pnpframe.io.raster import Raster
from pnpframe.registry.composing import chosen

NOTE = (
    "Errors at reduced scale rank methods. They do not predict the error at full scale, which can be five times larger "
    "or smaller. The full-scale indexes measure consistency with the inputs, not truth."
)
# Keys of the method, which interpolation does not have.
_METHOD_GROUPS = ("method", "denoiser", "algorithm")


def assess(
    hs: Any,
    ms: Any,
    *,
    methods: Sequence[str | Method] | None = None,
    srf: Any = None,
    psf: Any = None,
    overrides: Sequence[str] = (),
    wavelengths: Any = None,
    mask: Any = None,
    extra_ms: Any = None,
    progress: Progress | None = None,
    bounds: Sequence[float] | None = None,
) -> dict[str, Any]:
    """Score methods, beside interpolation, on a pair that has no truth. Of a large scene, one central part is used.

    By Wald's protocol both images are made coarser, fused, and compared with the real HS image. At full scale the
    result is compared with both inputs: ``HQNR = (1 - D_lambda) (1 - D_s)``.

    Parameters
    ----------
    hs, ms, srf, psf, wavelengths, mask, extra_ms, progress, bounds
        As for ``fuse``.
    methods : sequence of str or Method, optional
        Default: those of the override ``method=a,b``, or else ``hydefuse``.
    overrides : sequence of str, optional
        Config keys, as for ``fuse``. They apply to every method.

    Returns
    -------
    dict
        ``methods`` has, for each name, the scores at ``reduced`` scale with their ``bands``, as from ``evaluate``,
        and ``d_lambda``, ``d_s`` and ``hqnr`` under ``full``. ``ratio`` is the reduction, and ``shape`` the MS pixels
        that were used. There are also the ``wavelengths``, the pair's ``diagnosis``, and a ``note`` on the limits.

    Examples
    --------
    >>> import pnpframe
    >>> pair = pnpframe.simulate(pnpframe.sample()[::10], overrides=["forward.ratio=2"])
    >>> scores = pnpframe.assess(pair.hs, pair.ms)["methods"]
    >>> scores["hydefuse"]["reduced"]["psnr"] > scores["interpolation"]["reduced"]["psnr"]
    True
    """
    progress = progress or silent
    contenders = _contenders(methods, overrides)
    recipe = contenders["interpolation"].recipe
    settings = recipe.settings
    with limit_threads(settings.threads):
        progress("Registering", 0)
        given = Given(
            hs=hs, ms=ms, srf=srf, psf=psf, wavelengths=wavelengths, mask=mask, extra_ms=extra_ms, bounds=bounds
        )
        inputs = open_pair(given, settings)
        scene = pipeline.prepare(inputs.candidates, recipe, psf_given=inputs.psf_given)
        window = part_of(scene)
        reduced, truth = at_reduced_scale(_window_for_truth(scene, window, inputs, recipe))

        scores: dict[str, Any] = {}
        for done, (name, choices) in enumerate(contenders.items()):
            progress(f"Assessing {name}", (done + 0.2) / len(contenders))
            coarse = _fused(reduced, scene, choices, response=inputs.response, own_noise=False)
            full = _fused(at_full_scale(window), scene, choices, response=inputs.response, own_noise=True)
            scores[name] = {
                "reduced": score(coarse.cube, Raster(truth), reduced.ratio[0], bands=True),
                "full": distortions(full.cube.read(), window),
            }
    return {
        "methods": scores,
        "ratio": int(reduced.ratio[0]),
        "shape": list(window.grid.shape),
        "wavelengths": None if scene.hs.wavelengths is None else scene.hs.wavelengths.tolist(),
        "diagnosis": full.diagnosis.to_dict(),
        "note": NOTE,
    }


def _window_for_truth(scene: CorrectedScene, window: Window, inputs: Inputs, recipe: Recipe) -> Window:
    """Footprints put MS detail into every HS pixel. As a truth, that would flatter any method that copies it."""
    if not any(finding.name == "footprints" and finding.correction for finding in scene.findings):
        return window
    others = {name: kind for name, kind in recipe.corrections.items() if name != "footprints"}
    return part_of(pipeline.prepare(inputs.candidates, replace(recipe, corrections=others), psf_given=inputs.psf_given))


def _contenders(methods: Sequence[str | Method] | None, overrides: Sequence[str]) -> dict[str, Choices]:
    require(not isinstance(overrides, str), f"overrides is a list of strings, as in [{overrides!r}].")
    listed = chosen(overrides, "method")
    require(not (methods and listed), "Name the methods either in methods= or in overrides, not in both.")
    if isinstance(methods, str | Method):
        methods = [methods]
    methods = methods or [name.strip() for name in (listed or "hydefuse").strip("[]").split(",")]
    rest = [override for override in overrides if override.partition("=")[0] != "method"]
    general = [override for override in rest if not override.startswith(_METHOD_GROUPS)]

    contenders = {"interpolation": choose(general, Interpolation(), None, None)}
    for method in methods:
        choices = choose(rest, method, None, None)
        name = choices.config["method"]["_name_"]
        contenders[f"{name} ({len(contenders)})" if name in contenders else name] = choices
    return contenders


def _fused(case: Case, scene: Scene, choices: Choices, *, response: Array | None, own_noise: bool) -> pipeline.Fusion:
    """``own_noise`` is false for a case whose noise is no longer what the user may have stated."""
    settings = choices.recipe.settings
    forward = replace(settings.forward, ratio=case.ratio, offset=case.offset, boundary=scene.boundary, orientation=None)
    settings = replace(settings, forward=forward)
    if not own_noise:
        settings = replace(settings, hs=replace(settings.hs, noise=None), ms=replace(settings.ms, noise=None))
    placed = Scene(
        hs=Raster(case.hs, label=scene.hs.label),
        ms=Raster(case.ms, label=scene.ms.label),
        ratio=case.ratio,
        offset=case.offset,
        psf=case.psf,
        boundary=scene.boundary,
    )
    recipe = replace(choices.recipe, settings=settings, corrections={})  # the case is corrected already
    return pipeline.run(pipeline.Request(candidates=[placed], response=response, psf_given=True, recipe=recipe))
