"""Maps: at each grid point, the peak, the time of arrival and the integral over time."""

from __future__ import annotations

import numpy as np

from transportcli.formula.expr import Expr, maximum, substitute, where
from transportcli.formula.operations import Array
from transportcli.kernels.ir import DT, GridLoop, Kernel, T, cell
from transportcli.model.case import Case
from transportcli.spatial.kernel_builder import KernelBuilder
from transportcli.timestepping.diagnostic import Diagnostic, DiagnosticInputs

_UNSET = 1e300  # stands for infinity, but its product with a step of length 0 is 0


class Maps(Diagnostic):
    """A kernel updates the arrays after each step. Between steps, the field is taken as linear."""

    prefix = "maps_"

    @staticmethod
    def applies(case: Case) -> bool:
        return bool(case.output.maps)

    def __init__(self, inputs: DiagnosticInputs) -> None:
        self._problem = inputs.schedule.problem

    def kernel_terms(self, kernels: KernelBuilder) -> Kernel:
        problem, output, store = kernels.problem, self._problem.case.output, kernels.store
        self.accumulators = arrays = dict[str, Array]()

        def allocate(key: str, start: float) -> Expr:
            ref = store.add("map", store.everywhere, key)
            arrays[key] = store.inside(store.arrays[ref])
            arrays[key][...] = start
            return cell(ref)

        state = [term.u("src") for term in kernels.storage_terms]
        values = {field.name: u for field, u in zip(problem.fields, state, strict=True)}
        previous: dict[str, Expr] = {}
        updates: dict[Expr, Expr] = {}
        for key, (name, kind) in output.maps.items():
            if name not in values:
                formula = kernels.coefficients.at(problem.derived[name], T)
                values[name] = substitute(formula, dict(zip(problem.symbols, state, strict=True)))
            u = values[name]
            if kind == "peak":
                peak = allocate(key, -_UNSET)
                updates[peak] = where(u > peak, u, peak)  # It skips a derived value that is NaN.
                continue
            if name not in previous:
                previous[name] = allocate(f"{name} before", -_UNSET)
                updates[previous[name]] = u
            before = previous[name]
            if kind == "integral":
                integral = allocate(key, 0)
                updates[integral] = integral + DT * (u + before) / 2
            else:
                arrival = allocate(key, _UNSET)
                level = kernels.coefficients.scalar(output.thresholds[name], key)
                crossing = T - DT * where(before <= level, (u - level) / (u - before), 0)
                is_first = (arrival >= _UNSET) & (u > level)
                updates[arrival] = where(is_first, maximum(crossing, T - DT), arrival)
        return [GridLoop("points", 0, updates)]

    def maps(self) -> dict[str, Array]:
        arrays = {key: self.accumulators[key] for key in self._problem.case.output.maps}
        in_domain = self._problem.grid.in_domain
        return {key: in_domain(np.where(abs(u) < _UNSET, u, np.nan)) for key, u in arrays.items()}
