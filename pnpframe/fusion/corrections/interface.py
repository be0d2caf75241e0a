"""What a correction is, and a scene that is read through its corrections."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

from pnpframe.fusion.geometry.registration import Registration
from pnpframe.fusion.geometry.scene import Scene, Spans, Window


class Correction(ABC):
    """Undoes one flaw. All that it estimates is fixed by ``fit``, so that every window and tile gets the same."""

    @classmethod
    @abstractmethod
    def fit(cls, registration: Registration) -> Self | None:
        """The correction that the evidence calls for, or None if the pair does not have this flaw."""

    @abstractmethod
    def apply(self, window: Window) -> Window:
        """The window without the flaw."""

    @abstractmethod
    def describe(self) -> str:
        """What was wrong and what was done, in words."""


@dataclass(frozen=True, kw_only=True)
class CorrectedScene(Scene):
    corrections: tuple[Correction, ...]

    def observe(self, rows: Spans | None = None, columns: Spans | None = None) -> Window:
        window = super().observe(rows, columns)
        for correction in self.corrections:
            window = correction.apply(window)
        return window
