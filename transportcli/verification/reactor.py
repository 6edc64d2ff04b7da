"""The linear stability analysis of a well-mixed reactor: the modes of its reactions."""

from __future__ import annotations

from typing import Any

import numpy as np

from transportcli import notices
from transportcli.formula.operations import Array
from transportcli.results.analysis import ReactionMode, SchemeAnalysis, Spectrum
from transportcli.simulation.setup import SimulationSetup
from transportcli.verification.step_matrix import operator_eigenvalues


def spectrum(setup: SimulationSetup) -> Spectrum | None:
    """The eigenvalues of the reactions times dt; None if the integrator chooses its own steps."""
    integrator = setup.method.integrator

    @np.errstate(all="ignore")
    def gain(z: Any) -> Array:
        if integrator.table is None:
            return np.asarray(abs(1 + integrator.amplification_minus_one(0 * z, 0 * z, z)))
        changes = integrator.table(0, 0).amplifications_minus_one(z, z, z)
        return np.asarray(abs(1 + np.array(changes)).max(axis=0))

    if setup.mode.rtol or not setup.mode.planned_dt:
        return None
    return Spectrum(_eigenvalues(setup) * setup.mode.dt, np.empty(0), gain)


def _eigenvalues(setup: SimulationSetup) -> Any:
    """Those of the Jacobian in the initial state, from the fastest mode to the slowest."""
    values = operator_eigenvalues(setup)
    if values is None:
        raise setup.case.origin.error("initial", "has too many fields for analyze; use check-cfl")
    return values[np.argsort(-abs(values), kind="stable")].astype(complex)


def analyse(setup: SimulationSetup) -> SchemeAnalysis:
    """The linear stability analysis of the reactions, and of the integrator on them."""
    values, steps = _eigenvalues(setup), spectrum(setup)
    gains = steps.gain(steps.values).tolist() if steps else [None] * len(values)
    return SchemeAnalysis(
        name=setup.case.name,
        scheme=setup.method.label,
        limiter=None,
        courant=0.0,
        diffusion_number=0.0,
        stability=setup.stability,
        order=setup.method.time_order,
        notes=[] if setup.scan.kinetics.constant else [notices.studies.modes_of_initial_state()],
        max_gain=float(steps.gain(steps.values).max()) if steps else None,
        modes=[ReactionMode(z.real, z.imag, gain) for z, gain in zip(values, gains, strict=True)],
    )
