"""What a verification found."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Measure:
    """One measurement on one example. ``badness`` ranks measurements; the worst is the one reported."""

    value: float
    holds: bool
    badness: float

    @classmethod
    def at_most(cls, value: float, limit: float) -> "Measure":
        return cls(float(value), bool(value <= limit), float(value) if value == value else float("inf"))

    @classmethod
    def at_least(cls, value: float, limit: float) -> "Measure":
        return cls(float(value), bool(value >= limit), -float(value) if value == value else float("inf"))


@dataclass(frozen=True)
class Check:
    """One property of one subject, over all the examples that were tried.

    Parameters
    ----------
    subject : str
        The name of what was checked.
    property : str
        The name of the property, or of the rule of the interface.
    holds : bool
        What was measured.
    value : float
        The worst measurement, or that of the example.
    required : bool
        True for a declared property and for the interface. Only such a check can fail.
    example : str, optional
        The smallest example on which it fails.
    note : str, optional
        What the measurement does and does not show.
    """

    subject: str
    property: str
    holds: bool
    value: float
    required: bool
    example: str | None = None
    note: str | None = None

    def failed(self) -> bool:
        return self.required and not self.holds

    def describe(self) -> str:
        """The outcome in words."""
        parts = [f"{self.subject}: '{self.property}' {'holds' if self.holds else 'fails'}, measured {self.value:.6g}"]
        return "\n  ".join([*parts, *filter(None, (self.note, self.example and f"smallest example: {self.example}"))])


@dataclass(frozen=True)
class Report:
    """The checks of one subject. It is true if all that are required hold.

    Parameters
    ----------
    checks : tuple of Check
        Also those of properties that are not declared.
    seed : int, default 0
        The same call with this seed replays them.
    """

    checks: tuple[Check, ...]
    seed: int = 0

    @property
    def failures(self) -> tuple[Check, ...]:
        return tuple(check for check in self.checks if check.failed())

    @property
    def passed(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        if self.passed:
            return f"All {sum(check.required for check in self.checks)} required checks pass."
        return "\n".join([*(check.describe() for check in self.failures), f"Replay with seed={self.seed}."])
