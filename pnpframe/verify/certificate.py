"""The certificate of one run: each premise of the convergence theorem, probed on the operators that ran."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from pnpframe.core.algorithm import Algorithm, Problem, Requirements
from pnpframe.core.arrays import Array, inner
from pnpframe.core.arrays import norm as length
from pnpframe.core.denoiser import Denoiser, GuidedDenoiser, claims_of, freeze, is_linear
from pnpframe.core.operator import LinearOperator, Relaxed, Resolvent, stages_of
from pnpframe.core.properties import LINEAR, Property
from pnpframe.verify.probes import Probe

_MINIATURE = 5
_EVERY_STAGE = LINEAR | {Property.NONEXPANSIVE}


@dataclass(frozen=True)
class Premise:
    """One condition of a convergence theorem, as it was found in a run.

    Parameters
    ----------
    name : str
        The condition, in words.
    holds : bool
        Whether it is met.
    evidence : str
        What was measured, or why nothing was.
    """

    name: str
    holds: bool
    evidence: str


@dataclass(frozen=True)
class Certificate:
    """``guaranteed`` is true when every premise holds; ``verdict`` says what follows, or which premise failed.

    Parameters
    ----------
    premises : tuple of Premise
        All that the theorem needs.
    statement : str
        What it then says.
    norm : str, default "Frobenius"
        The norm in which it holds.
    beta : float, optional
        The Lipschitz constant of the data term's gradient.
    step : float, optional
        In units of 1/beta.
    contraction_estimate : float, optional
        Approaches the contraction factor from below, so it proves nothing by itself.
    distance_estimate : float, optional
        The distance to the fixed point which that implies, relative to the result's norm.
    tiles : int, optional
        In how many tiles the premises were checked.
    """

    premises: tuple[Premise, ...]
    statement: str
    norm: str = "Frobenius"
    beta: float | None = None
    step: float | None = None
    contraction_estimate: float | None = None
    distance_estimate: float | None = None
    tiles: int | None = None

    @property
    def guaranteed(self) -> bool:
        return all(premise.holds for premise in self.premises)

    @property
    def verdict(self) -> str:
        if self.guaranteed:
            return f"Guaranteed. {self.statement}"
        failed = [f"'{premise.name}' ({premise.evidence})" for premise in self.premises if not premise.holds]
        return f"Not guaranteed, because these premises are not met: {'; '.join(failed)}."

    def to_dict(self) -> dict[str, Any]:
        """The fields, ``guaranteed`` and ``verdict``, as ``--json`` gives them."""
        fields = asdict(self) | {"premises": [asdict(premise) for premise in self.premises]}
        return {"guaranteed": self.guaranteed, "verdict": self.verdict, **fields}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Certificate":
        kept = {key: value for key, value in fields.items() if key not in ("guaranteed", "verdict", "premises")}
        return cls(tuple(Premise(**premise) for premise in fields["premises"]), **kept)

    @classmethod
    def without_theorem(cls, name: str) -> "Certificate":
        return cls((Premise("a convergence theorem applies", False, f"{name} states none"),), "")

    @classmethod
    def of_tiles(cls, certificates: Sequence["Certificate"]) -> "Certificate":
        """A premise holds for a scene when it holds in every tile. Estimates are the worst tile's."""
        by_name: dict[str, list[Premise]] = {}
        for certificate in certificates:
            for premise in certificate.premises:
                by_name.setdefault(premise.name, []).append(premise)
        premises = []
        for versions in by_name.values():
            failed = [premise for premise in versions if not premise.holds]
            shown = (failed or versions)[0]
            premises.append(
                replace(shown, evidence=f"{shown.evidence}; {len(failed or versions)} of {len(versions)} tiles")
            )
        worst: dict[str, Any] = {
            key: max((value for c in certificates if (value := getattr(c, key)) is not None), default=None)
            for key in ("beta", "step", "contraction_estimate", "distance_estimate")
        }
        return replace(certificates[0], premises=tuple(premises), tiles=len(certificates), **worst)


def miniature_of(denoiser: Denoiser, guide: Array, sigma: float) -> LinearOperator | None:
    """A linear denoiser frozen on a few central pixels of the guide, where its spectrum can be computed exactly."""
    if not is_linear(denoiser):
        return None
    rows, columns = (slice(max(size - _MINIATURE, 0) // 2, (size + _MINIATURE) // 2) for size in guide.shape[1:])
    bands = min(len(guide), 32 if isinstance(denoiser, GuidedDenoiser) else 3)
    try:
        return freeze(denoiser, np.ascontiguousarray(guide[:bands, rows, columns], np.float64), sigma)
    except ValueError:  # a denoiser may refuse so small an image
        return None


def certify(
    problem: Problem,
    algorithm: Algorithm,
    *,
    norm: str = "Frobenius",
    miniature: LinearOperator | None = None,
    estimate_at: Array | None = None,
) -> Certificate:
    """Check what ``algorithm`` needs. With ``estimate_at``, also estimate the contraction factor and its distance."""
    needs, beta = algorithm.requirements, problem.data.beta
    step = problem.gamma * beta
    if needs is None:
        return replace(Certificate.without_theorem(type(algorithm).__name__), beta=beta, step=step)
    limit = f"(0, {needs.step_below:g}/β{']' if needs.step_inclusive else ')'}"
    premises = [
        Premise(f"the step is in {limit}", bool(needs.admits(round(step, 9))), f"it is {step:.4g}/β, β = {beta:.4g}")
    ]
    premises += _denoiser_premises(problem, needs, miniature)
    premises.append(_sees_constants(problem))
    certificate = Certificate(tuple(premises), needs.statement, norm, beta, round(step, 9))
    return certificate if estimate_at is None else _with_estimates(certificate, problem, estimate_at)


def _denoiser_premises(problem: Problem, needs: Requirements, miniature: LinearOperator | None) -> Iterator[Premise]:
    denoise, dtype = problem.denoise, problem.data.target.dtype
    denoise = denoise.operator if isinstance(denoise, Relaxed) else denoise
    if not isinstance(denoise, LinearOperator):
        yield Premise("the denoiser is linear", False, "it is not declared so, and the theorem covers no other kind")
        return
    stages = stages_of(denoise)
    small: Sequence[LinearOperator | None] = stages_of(miniature) if miniature else [None] * len(stages)
    for index, (stage, copy) in enumerate(zip(stages, small, strict=True)):
        name = "the denoiser" if len(stages) == 1 else f"stage {index + 1} of the denoiser"
        wanted = (
            _EVERY_STAGE | (needs.first_stage if index == 0 else set()) | (needs.whole if len(stages) == 1 else set())
        )
        probe = Probe(stage, dtype, copy)
        for claim in (claim for claim in Property if claim in wanted):
            holds, evidence = probe.test(claim) if claim in claims_of(stage) else (False, "it is not declared so")
            yield Premise(f"{name} is {claim.value}", bool(holds), evidence)
    if len(stages) > 1 and needs.whole - _EVERY_STAGE:
        yield Premise("the whole denoiser is self-adjoint", False, "a cascade of self-adjoint stages is not")


def _sees_constants(problem: Problem) -> Premise:
    """Proposition 6: the denoiser fixes only constant bands, so the data term must be definite on those."""
    hessian, shape = problem.data.hessian, problem.data.target.shape
    if (gram := problem.data.on_constants()) is None:
        units = (np.broadcast_to(unit.reshape(-1, *[1] * (len(shape) - 1)), shape) for unit in np.eye(shape[0]))
        gram = np.array([hessian.forward(unit).reshape(shape[0], -1).mean(1) for unit in units])
    sizes = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    least = float(np.linalg.eigvalsh(gram / np.outer(sizes, sizes))[0])
    holds = least > 1e-12 and sizes.min() > 1e-10 * math.sqrt(problem.data.beta)
    return Premise("the gradient step moves every constant image", bool(holds), f"least relative curvature {least:.3g}")


def _with_estimates(certificate: Certificate, problem: Problem, x: Array) -> Certificate:
    """``mu = |D G|``, and Banach's bound ``|x - x*| <= |T x - x| / (1 - mu)`` for the PnP-PGD step T."""
    denoise, data = problem.denoise, problem.data
    if not isinstance(denoise, LinearOperator):
        return certificate
    try:
        mu = (denoise - problem.gamma * (denoise @ data.hessian)).norm(20 if isinstance(denoise, Resolvent) else 80)
    except NotImplementedError:  # a linear denoiser with no known adjoint
        return certificate
    x = x.astype(np.float64)
    moved = length(denoise(x - problem.gamma * data.gradient(x)) - x) / math.sqrt(inner(x, x) or 1)
    return replace(certificate, contraction_estimate=mu, distance_estimate=moved / (1 - mu) if mu < 1 else None)
