"""What a scheme does to waves: weights, damping, phase, order and modified equation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from transportcli.formula.operations import Array
from transportcli.solver.plan import Plan

_TERMS = 8
_TRIAL_COURANT = 0.37


@dataclass(frozen=True)
class Mode:
    """A scheme on one axis with frozen coefficients."""

    plan: Plan
    speed: float
    diffusion: float
    dx: float
    dt: float
    decay: float = 0.0

    @staticmethod
    def hardest(plan: Plan) -> Mode:
        """At the place, and along the axis, where the step is most limited."""
        extremes = plan.survey.extremes
        local = next((local for local in extremes if not local.on_side), extremes[0])
        axes = zip(local.speed, local.diffusion, local.spacing, strict=True)
        v, d, dx = max(axes, key=lambda one: abs(one[0]) / one[2] + 2 * one[1] / one[2] ** 2)
        return Mode(plan, v, d, dx, plan.dt, local.decay)

    @property
    def courant(self) -> float:
        return self.speed * self.dt / self.dx

    @property
    def number(self) -> float:
        return self.diffusion * self.dt / self.dx**2

    def change(self, angles: Any) -> Any:
        """G - 1. The angles may be complex."""
        member = self.plan.choice.criterion.members[0]
        weights, gain = member.flux_weights(self.speed, self.diffusion, self.dx, self.dt)
        transport = (member.waves(angles) * weights).sum(axis=1) + gain
        rest = -4 * self.number * np.sin(angles / 2) ** 2 - self.decay * self.dt
        if self.plan.integrator.kind == "leapfrog" and np.iscomplexobj(angles):
            return np.expm1(np.arcsinh(transport + rest))  # the root that follows the solution
        return self.plan.integrator.change(transport, rest)

    def series(self) -> Array:
        """The coefficients of log G in powers of i theta, by Cauchy's integral on a circle."""
        radius = 0.25 / max(1, abs(self.courant), math.sqrt(self.number))
        circle = radius * np.exp(2j * np.pi * np.arange(64) / 64)
        logs = np.log(1 + replace(self, decay=0).change(circle / 1j))
        terms = np.fft.fft(logs).real[:_TERMS] / 64
        return np.asarray(np.where(abs(terms) < 2e-16, 0, terms) / radius ** np.arange(_TERMS))

    def weights(self) -> dict[str, float]:
        """Those of the whole step if it is explicit; otherwise those of dt du/dt."""
        plan, reach = self.plan, self.plan.scheme.reach
        if plan.integrator.kind == "explicit" and len(plan.integrator.rows) > 1:
            reach *= len(plan.integrator.rows)
            size = 2 * reach + 1
            factors = 1 + self.change(2 * np.pi * np.arange(size) / size)
            values = np.roll(np.fft.fft(factors).real / size, reach)
        else:
            member = plan.choice.criterion.members[0]
            values = member.weights(self.speed, self.diffusion, self.dx, self.dt)
            values[reach] += (plan.integrator.kind == "explicit") - self.decay * self.dt
        return {str(k - reach): float(f"{w:.14g}") for k, w in enumerate(values) if abs(w) > 1e-15}

    def order(self) -> int:
        """Under refinement at a fixed Courant number, or with no speed a fixed d."""
        if self.speed:
            trial = replace(self, diffusion=0, dt=_TRIAL_COURANT * self.dx / abs(self.speed))
            exact, degree = -trial.courant, 1
        else:
            trial, exact, degree = self, self.number, 2
        errors = trial.series() - exact * (np.arange(_TERMS) == degree)
        wrong = np.flatnonzero(abs(errors) > 1e-8 * max(abs(exact), 1e-3))
        return max(0, int(wrong[0] if wrong.size else _TERMS) - degree)

    def family(self) -> list[Mode]:
        """The same scheme at a few other steps, for comparison."""
        rate = abs(self.courant) or 2 * self.number or 1
        steps = {round(share / rate, 9) for share in (0.25, 0.5, 0.75, 1)} | {1}
        return [replace(self, dt=self.dt * factor) for factor in sorted(steps)]

    def curves(self) -> dict[str, Array]:
        angles = np.linspace(0, np.pi, 181)[1:]
        with np.errstate(all="ignore"):
            factors = 1 + self.change(angles)
            phase = -np.unwrap(np.angle(factors)) / (self.courant * angles)
        phase[abs(factors) < 1e-6] = np.nan
        return {"theta": angles, "modulus": abs(factors), "relative_speed": phase}


def analyse(plan: Plan) -> dict[str, Any]:
    """The numbers of `analyze`. A limited scheme has no weights, so those are None."""
    case, mode = plan.case, Mode.hardest(plan)
    report: dict[str, Any] = {
        "name": case.name,
        "scheme": plan.choice.label,
        "limiter": plan.choice.limiter_name,
        "courant": mode.courant,
        "diffusion_number": mode.number,
        "stability": plan.stability.as_dict(),
        "order": plan.scheme.order,
        "notes": [],
    }
    report |= dict.fromkeys(
        ["weights", "weights_of", "numerical_diffusion", "dispersion", "max_gain"]
    )
    if plan.scheme.limited:
        report["limiter_is_tvd"] = plan.choice.criterion.limiter_is_tvd
        report["notes"].append(
            "A limited scheme has no fixed weights, and so no wave curves; try --schemes upwind."
        )
        return report
    if any(local.place for local in plan.survey.extremes) or case.grid.dimension > 1:
        report["notes"].append(
            f"Waves are analysed along one axis, frozen where the step is most limited: "
            f"speed {mode.speed:.6g}, diffusion {mode.diffusion:.6g}."
        )
    if mode.decay:
        report["notes"].append(
            f"The weights and G include a decay rate of {mode.decay:.6g}; "
            "the modified equation does not."
        )
    if not plan.scheme.linear:
        report["notes"].append("These are the weights that the scheme has on smooth data.")
    with np.errstate(all="ignore"):
        terms = mode.series() * mode.dx ** np.arange(_TERMS) / mode.dt
        added = terms[2] - mode.diffusion
        return report | {
            "weights": mode.weights(),
            "weights_of": "step" if plan.integrator.kind == "explicit" else "dt du/dt",
            "order": mode.order(),
            "numerical_diffusion": added if abs(added) > 1e-12 * mode.diffusion else 0.0,
            "dispersion": terms[3],
            "max_gain": max(abs(1 + mode.change(np.zeros(1)))[0], mode.curves()["modulus"].max()),
        }
