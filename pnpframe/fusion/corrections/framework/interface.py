"""What a correction is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

from pnpframe.core.arrays import Array
from pnpframe.fusion.corrections.framework.evidence import Evidence
from pnpframe.fusion.geometry.scene import Window


class Correction(ABC):
    """Finds and undoes one flaw of real pairs. A subclass writes ``fit``, ``apply`` and ``describe``.

    It is fitted with a quarter of the pixels held out, and kept only if it lowers ``misfit`` on those. All that it
    estimates is then fixed, so that every window and tile gets the same. Its registered name gives the key
    ``correct.NAME``.

    Attributes
    ----------
    order : int
        Corrections are applied from low to high. The built-in ones are at 10 to 70.
    worth : float
        It is kept if the misfit falls below this share of what it was.
    local : bool
        Whether it varies over the scene. A large scene is then fitted block by block, and ``merged``.

    Examples
    --------
    >>> import dataclasses, numpy as np, pnpframe
    >>> class Decibels(pnpframe.Correction):
    ...     @classmethod
    ...     def fit(cls, evidence):
    ...         return cls() if np.nanmax(evidence.window.ms) < 0 else None
    ...     def apply(self, window):
    ...         return dataclasses.replace(window, ms=10 ** (window.ms / 10))
    ...     def describe(self):
    ...         return "the MS image was in decibels"
    >>> Decibels().describe()
    'the MS image was in decibels'
    """

    order: ClassVar[int] = 45
    worth: ClassVar[float] = 0.9
    local: ClassVar[bool] = False
    # When it is fitted in a round: flaws that would mislead the other fits come first.
    _turn: ClassVar[int] = 5
    _moves_geometry: ClassVar[bool] = False
    # The explanations of one contest are fitted side by side, and the one with the most evidence is accepted first.
    _contest: ClassVar[str | None] = None
    # The corrections that come after it and would hide its flaw, by name.
    _fitted_without: ClassVar[tuple[str, ...]] = ()
    # Whether it changes so slowly over a large scene that it must be fitted to pieces from all over that.
    _spans_scene: ClassVar[bool] = False
    # Whether it is worth a last fit to all pixels. A few slow parameters are known well enough without.
    _gains_from_all: ClassVar[bool] = True
    # The fits of several blocks are averaged, so each need not use its held-out pixels too.
    _pooled: ClassVar[bool] = False
    # Whether it only marks pixels at which the images disagree.
    _sets_aside: ClassVar[bool] = False
    # Whether it has unknowns at every pixel. It could then absorb any other flaw, so it is fitted once, and last.
    _flexible: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def fit(cls, evidence: Evidence) -> Self | None:
        """The correction that the evidence calls for, or None. Finding that a pair is sound should be cheap.

        Parameters
        ----------
        evidence : Evidence
            A block of the scene, with the other corrections applied. Fit to its ``train`` pixels alone.
        """

    @abstractmethod
    def apply(self, window: Window) -> Window:
        """The window without the flaw, as from ``dataclasses.replace``.

        Parameters
        ----------
        window : Window
            Any part of the scene. Its arrays must not be changed.
        """

    @abstractmethod
    def describe(self) -> str:
        """What was wrong, with its size in words and units."""

    @classmethod
    def misfit(cls, evidence: Evidence, pixels: Array) -> float:
        """What the correction is to lower: by default, the share of the MS image that the HS bands do not explain.

        Parameters
        ----------
        evidence : Evidence
            With or without the correction.
        pixels : array of bool
            The HS pixels on which to measure it.
        """
        return evidence.unexplained(pixels)

    def draw(self, axes: Any) -> bool:
        """Draw what was found for the report, and say whether anything was drawn.

        Parameters
        ----------
        axes : matplotlib.axes.Axes
            Empty, with the correction's name as its title.
        """
        return False

    @classmethod
    def merged(cls, parts: Sequence[Self], blocks: Sequence[tuple[slice, slice]]) -> Self:
        """One correction for a large scene. Only a ``local`` one needs this.

        Parameters
        ----------
        parts : sequence of Correction
            From the blocks in which it was kept.
        blocks : sequence of pair of slice
            The HS rows and columns of all the blocks that were examined.
        """
        return parts[0]

    def _finish(self, window: Window) -> Window:
        """A last step after all corrections are applied, for what would spoil the evidence if it came earlier."""
        return window

    def _margin(self) -> int:
        """How many HS pixels it needs around a window."""
        return 0

    def _fine_margin(self) -> int:
        """How many MS pixels it needs besides."""
        return 0

    def _grid_shift(self) -> Array | None:
        """How far the HS grid, on which it was fitted, must move along with it, in MS pixels."""
        return None

    def _marginal_misfit(self) -> float | None:
        """The share of the misfit that it leaves, if it has integrated over its unknowns and needs no held-out test."""
        return None

    def _least_evidence(self) -> float:
        """What it must gain in its contest, in nats for each pixel and HS component."""
        return 0.0

    def _sharpest(self) -> float:
        """The narrowest blur that it found, over the scene's."""
        return 1.0

    def _bar(self) -> float:
        """The ``worth`` that this fit must reach."""
        return self.worth
