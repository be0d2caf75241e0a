"""The outermost HS pixels of a real pair see ground that the MS image does not have."""

from dataclasses import dataclass, replace
from typing import Self

from pnpframe.fusion.corrections.interface import Correction
from pnpframe.fusion.geometry.registration import Registration
from pnpframe.fusion.geometry.scene import Window

# Below this error, relative to the interior's, the border's data are worth more than the harm of a wrong boundary.
_DROP_FROM = 20.0


@dataclass(frozen=True)
class Border(Correction):
    """Leaves those pixels out of the data term if no boundary explains them."""

    error: float

    @classmethod
    def fit(cls, registration: Registration) -> Self | None:
        error = registration.border_error
        return cls(error) if error is not None and error >= _DROP_FROM else None

    def apply(self, window: Window) -> Window:
        return replace(window, usable=window.usable & ~window.border)

    def describe(self) -> str:
        return f"the outermost HS pixels fit {self.error:.2g} times worse than the others, and are left out"
