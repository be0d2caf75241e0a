"""Bringing a pair without a map grid into one orientation and scale, if it does not match as it is."""

import math
from dataclasses import replace

import numpy as np

from pnpframe.fusion.geometry.orientation import Orientation
from pnpframe.fusion.geometry.scene import Scene
from pnpframe.fusion.geometry.similarity import find_similarity
from pnpframe.fusion.settings import Forward

# The warp undoes a small turn or scale without loss, and leaves stripes along their lines. It reaches this many HS
# pixels at the corners; in a larger image, this share of the distance to them, up to the third figure.
_WARP_REACH = 2.0
_WARP_SHARE = 0.05
_WARP_LIMIT = 16.0


def searched(scene: Scene, forward: Forward) -> Scene | None:
    """The ``scene`` where its images match best, or None if no place is better than chance."""
    given = None if forward.orientation is None else scene.orientation
    source = scene.turned.source if scene.turned else scene.hs
    ratio = math.sqrt(math.prod(scene.ratio))
    found = find_similarity(source, scene.ms, ratio=ratio, orientation=given, free_scale=forward.ratio is None)
    if found is None:
        return None

    radius = math.hypot(*source.shape[1:]) / 2
    slight = max(_WARP_REACH, min(_WARP_SHARE * radius, _WARP_LIMIT)) / radius
    orientation, right_angle = found.orientation, 90 * round(found.orientation.degrees / 90)
    turn, growth = math.radians(orientation.degrees - right_angle), math.log(found.scale / ratio)
    if given is None and abs(turn) < slight:
        orientation = Orientation.of(flip=orientation.flip, degrees=right_angle)
    if not orientation.is_exact or math.hypot(turn, growth) >= slight:
        scene = replace(scene, ratio=(scene.ratio[0] * math.exp(growth), scene.ratio[1] * math.exp(growth)))
    scene = scene.oriented(orientation)
    return scene.registered(np.round(found.shift / scene.ratio) * scene.ratio)
