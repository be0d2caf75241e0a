"""Verifying one object."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from pnpframe.core.algorithm import Algorithm
from pnpframe.core.denoiser import Denoiser, GuidedDenoiser, claims_of, is_linear
from pnpframe.core.errors import require
from pnpframe.core.operator import LinearOperator
from pnpframe.core.properties import LINEAR, Property
from pnpframe.denoisers.cascade import CasKD
from pnpframe.verify import theorem
from pnpframe.verify.cases import Case, choices_for, fixed_cases
from pnpframe.verify.findings import Check, Measure, Report
from pnpframe.verify.search import Finding, Unsuitable, search
from pnpframe.verify.trial import INTERFACE, OF_LINEAR, Trial, largest_expansion, linear

_NO_PROOF = "It is not linear, so this is a search for a pair that it expands; finding none proves nothing."
_NEEDS_LINEARITY = "Only a linear map can have this property, and this one is not linear."
_LIPSCHITZ = (Property.NONEXPANSIVE.value, Property.CONTRACTIVE.value)


def check(
    subject: Any,
    *,
    name: str | None = None,
    options: Mapping[str, Any] | None = None,
    thorough: bool = False,
    seed: int = 0,
) -> Report:
    """Test a subject against its interface and its claims. Properties that are not declared are only measured.

    Parameters
    ----------
    subject : LinearOperator, Denoiser or Algorithm, or a class of one
        A class is built with values from its ``examples``. An operator's class also gets the generated ``shape``.
    name : str, optional
        How the report names it. Default: by its class.
    options : dict, optional
        Fixed arguments for a class.
    thorough : bool, default False
        Whether to use many more and larger examples.
    seed : int, default 0
        Of the generated examples.

    Examples
    --------
    >>> from pnpframe import Property
    >>> from pnpframe.denoisers import Bandwise
    >>> from pnpframe.verify import check
    >>> report = check(Bandwise(lambda band, sigma: 2 * band, [Property.LINEAR, Property.NONEXPANSIVE]))
    >>> [failure.property for failure in report.failures]
    ['nonexpansive']
    """
    cls = subject if isinstance(subject, type) else type(subject)
    require(
        issubclass(cls, LinearOperator | Denoiser | Algorithm),
        f"{cls.__name__} is not a LinearOperator, a Denoiser or an Algorithm. Subclass one of them.",
    )
    choices = choices_for(cls, options or {}) if subject is cls else {}

    def instance(case: Case) -> Any:
        if subject is not cls:
            return subject
        shapes = {key: case.shape for key in ("shape", "in_shape") if key in inspect.signature(cls).parameters}
        try:
            return cls(**shapes, **case.arguments(choices), **(options or {}))
        except ValueError as error:
            raise Unsuitable(str(error)) from error
        except TypeError as error:
            raise TypeError(f"{error}. List values for its arguments in the class attribute 'examples'.") from error

    fixed, examples, side = fixed_cases(thorough), (150 if thorough else 12), (10 if thorough else 7)
    fixed = [
        replace(case, options={key: i % len(values) for key, values in choices.items()}) for i, case in enumerate(fixed)
    ]
    if issubclass(cls, Denoiser) and not thorough and not claims_of(subject):
        fixed, examples = fixed[:4], 4  # there is only the interface to test, and such denoisers are often slow
    measure: Callable[[Case, Any], Mapping[str, Finding]] = _measure
    if issubclass(cls, Algorithm):
        measure, fixed, examples, side = theorem.measure_algorithm, fixed[:2], examples // 3, 4
    checks = search(
        name or cls.__name__, lambda c: measure(c, instance(c)), choices, fixed, examples=examples, side=side, seed=seed
    )
    return Report(_consistent(checks), seed)


def check_theorem(
    denoiser: Denoiser | None = None, *, step: float | None = None, thorough: bool = False, seed: int = 0
) -> Report:
    """Test the paper's results on the whole iteration ``x <- D(x - gamma grad l(x))``, with dense matrices.

    Parameters
    ----------
    denoiser : Denoiser, optional
        A linear one. Default: ``CasKD()``.
    step : float, optional
        In units of 1/beta. Default: several between 0 and 2.
    thorough, seed
        As for ``check``.
    """
    prior, choices = denoiser or CasKD(), theorem.CHOICES | ({} if step is None else {"step": (step,)})
    require(is_linear(prior), "The theorem is about linear denoisers, and this one is not declared linear.")

    def measure(case: Case) -> Mapping[str, Finding]:
        return theorem.measure_theorem(replace(case, dtype="float64"), prior, choices)

    examples, side = (150, 9) if thorough else (15, 6)
    return Report(
        tuple(search("theorem", measure, choices, fixed_cases(False)[:4], examples=examples, side=side, seed=seed)),
        seed,
    )


def _trials(case: Case, subject: LinearOperator | Denoiser) -> tuple[Trial, Trial]:
    """One for the interface and one for the properties, which for a guided denoiser are those of its frozen form."""
    if isinstance(subject, LinearOperator):
        whole = Trial.of_operator(case, subject)
        return whole, whole
    sigma = case.sigma * case.scale
    call = Trial(case, lambda x: subject(x, sigma), case.shape, case.shape)
    if isinstance(subject, GuidedDenoiser) and is_linear(subject):
        return call, Trial.of_operator(case, subject.freeze(case.image(), sigma))
    return call, call


def _measure(case: Case, subject: LinearOperator | Denoiser) -> dict[str, Finding]:
    (outer, trial), claims = _trials(case, subject), claims_of(subject)
    found = {}
    for name, checker in INTERFACE.items():
        if measure := checker(outer):
            found[name] = Finding(measure)
        if name in ("shape", "finite") and not found[name].measure.holds:
            return found
    if not found["deterministic"].measure.holds:
        return found
    required = {claim.value for claim in claims} | {"adjoint"}
    if claims >= {Property.SELF_ADJOINT, Property.NONEXPANSIVE}:
        required.add("spectrum-bounds")
    found[Property.LINEAR.value] = Finding(linear(trial), claims >= LINEAR)
    if found[Property.LINEAR.value].measure.holds and (claims >= LINEAR or math.prod(case.shape) <= 50):
        measures = {name: checker(trial) for name, checker in OF_LINEAR.items()}
        return found | {name: Finding(measure, name in required) for name, measure in measures.items() if measure}
    expansion = largest_expansion(trial)
    for name, limit in zip(_LIPSCHITZ, (1 + trial.slack, 1 - 1e-9), strict=True):
        note = (
            _NO_PROOF if expansion <= limit else "A search found a pair of inputs that it moves apart by this factor."
        )
        found[name] = Finding(Measure.at_most(expansion, limit), name in required, note)
    if not (claims >= LINEAR or found[Property.LINEAR.value].measure.holds):
        impossible = required - {*_LIPSCHITZ, "adjoint", "spectrum-bounds"}
        found |= {name: Finding(Measure.at_most(math.inf, 0), True, _NEEDS_LINEARITY) for name in sorted(impossible)}
    return found


def _consistent(checks: list[Check]) -> tuple[Check, ...]:
    """What a map shows on the few examples where it happens to act linearly says nothing about it."""
    if all(check.holds for check in checks if check.property == Property.LINEAR.value):
        return tuple(checks)
    kept = [c for c in checks if c.failed() or c.property not in OF_LINEAR or c.property in _LIPSCHITZ]
    return tuple(replace(c, note=_NO_PROOF) if c.property in _LIPSCHITZ and c.holds else c for c in kept)
