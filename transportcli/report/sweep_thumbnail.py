"""The last state of a member of a sweep, reduced to what the overview figure shows."""

from __future__ import annotations

from collections.abc import Mapping
from urllib.parse import quote, unquote

import numpy as np

from transportcli.formula.operations import Array
from transportcli.frozen import FrozenDict, frozen
from transportcli.report.downsample import Plane, decimate, finite_range, max_abs
from transportcli.report.plot_data import SolutionView


@frozen
class Preview:
    """In 1D, a curve for each field. In 2D and 3D, a map of the first field."""

    bounds: Array  # the plot range of each field
    x: Array | None  # the points of the curves
    edges: Mapping[str, Array]  # by axis, the cell edges of the map
    fields: Mapping[str, Array]
    exact: Mapping[str, Array]
    position: Mapping[str, float] = FrozenDict()  # of the slice of a 3D grid
    # In 1D, and for the report of the sweep: the times and the values, by "<field> <probe>".
    probes: Mapping[str, Array] = FrozenDict()

    @staticmethod
    def of(solution: SolutionView) -> Preview:
        grid = solution.grid
        names = solution.fields if grid.dimension == 1 else solution.fields[:1]
        if grid.well_mixed:
            times = solution.against_time(names[0])[0]
            series = {name: decimate(*solution.against_time(name))[1] for name in names}
            ranges = np.array([solution.bounds(name, [u]) for name, u in series.items()])
            return Preview(ranges, decimate(times, times)[0], {}, series, {})
        last = {name: solution.values(name, -1) for name in names}
        bounds = np.array([solution.bounds(name, [last[name]]) for name in names])
        probes = {
            f"{name} {probe}": np.array(decimate(solution.probes["t"], values))
            for name in names
            for probe in solution.case.output.probes
            if (grid.dimension == 1 or "html" in solution.case.output.formats)
            and len(values := solution.probes.get(f"{probe}_{name}", np.empty(0))) > 1
        }
        if grid.dimension > 1:
            plane = Plane.through(grid, last[names[0]], solution.plot_options.slices)[0]
            edges = dict(zip(plane.names, plane.edges, strict=True))
            image = {names[0]: plane.image(last[names[0]])}
            return Preview(bounds, None, edges, image, {}, plane.position, probes)
        x = grid.axes[0].points
        fields, exact = (
            {name: decimate(x, values)[1] for name, values in curves.items()}
            for curves in (last, solution.final_exact)
        )
        return Preview(bounds, decimate(x, x)[0], {}, fields, exact, {}, probes)

    @property
    def diverged(self) -> bool:
        """True if the values are far outside the plot range. The factor is a heuristic."""
        return max(map(max_abs, self.fields.values())) > 3 * max_abs(self.bounds)

    def at_probe(self, probe: str) -> Preview | None:
        """The time series at a probe as the curves; None if they were not stored."""
        series = {name: self.probes.get(f"{name} {probe}") for name in self.fields}
        found = {name: pair for name, pair in series.items() if pair is not None}
        if self.x is None or len(found) < len(series):
            return None
        times, curves = next(iter(found.values()))[0], {name: u for name, (_, u) in found.items()}
        return Preview(
            np.array([finite_range([u]) for u in curves.values()]), times, {}, curves, {}
        )

    def to_arrays(self) -> dict[str, Array]:
        """The contents of preview.npz."""
        arrays = {"bounds": self.bounds} | ({} if self.x is None else {"x": self.x})
        groups = {"edges": self.edges, "field": self.fields, "exact": self.exact}
        groups["at"] = {axis: np.array(at) for axis, at in self.position.items()}
        groups["probe"] = {quote(key): series for key, series in self.probes.items()}
        for kind, group in groups.items():
            arrays |= {f"{kind} {name}": values for name, values in group.items()}
        return arrays

    @staticmethod
    def from_arrays(arrays: Mapping[str, Array]) -> Preview:
        """The inverse of `to_arrays`."""
        edges, fields, exact, at, series = (
            {key.removeprefix(kind): arrays[key] for key in arrays if key.startswith(kind)}
            for kind in ("edges ", "field ", "exact ", "at ", "probe ")
        )
        if "extent" in arrays:  # Release 0.1.0 had only uniform grids, and stored their extent.
            (values,) = fields.values()
            axes = zip("xy", arrays["extent"].reshape(2, 2), values.shape[::-1], strict=True)
            edges = {name: np.linspace(low, high, n + 1) for name, (low, high), n in axes}
        position = {axis: float(value) for axis, value in at.items()}
        probes = {unquote(key): values for key, values in series.items()}
        return Preview(arrays["bounds"], arrays.get("x"), edges, fields, exact, position, probes)
