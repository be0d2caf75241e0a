"""Finding the corrections that a pair needs."""

from dataclasses import fields

from pnpframe.fusion.corrections.border import Border
from pnpframe.fusion.corrections.interface import CorrectedScene, Correction
from pnpframe.fusion.geometry.registration import Registration
from pnpframe.fusion.geometry.scene import Scene

_KINDS: tuple[type[Correction], ...] = (Border,)


def correct(registration: Registration) -> CorrectedScene:
    """The registered scene, with each correction that does not decline."""
    corrections = tuple(correction for kind in _KINDS if (correction := kind.fit(registration)))
    geometry = {field.name: getattr(registration.scene, field.name) for field in fields(Scene)}
    return CorrectedScene(**geometry, corrections=corrections)
