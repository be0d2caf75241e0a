"""What a method tells a denoiser about the problem that it is to regularise."""

from dataclasses import dataclass

from pnpframe.core.arrays import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Tuning:
    """The problem as a denoiser sees it; the argument of ``Denoiser.tuned_to``.

    Parameters
    ----------
    guide : array of shape (bands, rows, columns)
        The best estimate so far. Its bands are those that the denoiser will get.
    sigma : float
        The noise level at which the denoiser will be called or frozen.
    strength : float
        The weight ``t`` that a Gaussian prior would have in ``x - t Lap x``. Clean data make it small, and a
        denoiser should then stay near the identity: ``(1 - c t) I + c t D``, with ``c`` of about 5, suits most.
    detail : array of shape (bands,)
        The root mean square difference between neighbours in each band of the guide.
    emphasis : array of shape (bands,)
        How much each band should count in a distance between pixels, up to 1.
    information : array of shape (bands, bands)
        What the data say about the bands of one pixel: a precision matrix, in units of ``1 / sigma^2``.
    published : bool, default False
        The method follows a publication, and wants the denoiser's published settings instead of ones from the data.

    Examples
    --------
    >>> import pnpframe
    >>> from pnpframe.denoisers import Gaussian
    >>> class SelfTuning(Gaussian):
    ...     def tuned_to(self, problem):
    ...         return SelfTuning(width=(2 * problem.strength) ** 0.5)
    ...     def used_settings(self):
    ...         return {"width": self.width}
    >>> pair = pnpframe.simulate(pnpframe.sample()[::10])
    >>> pnpframe.fuse(pair.hs, pair.ms, denoiser=SelfTuning(width=3)).parameters["width"] < 1
    True
    """

    guide: Array
    sigma: float
    strength: float
    detail: Array
    emphasis: Array
    information: Array
    published: bool = False
