"""The yardstick of every method."""

from pnpframe.fusion.methods.interface import Fused, Method, Pair, Run


class Interpolation(Method):
    """The HS image alone, by bicubic interpolation."""

    def fuse(self, pair: Pair, run: Run) -> Fused:
        return Fused(pair.upsample(pair.hs))
