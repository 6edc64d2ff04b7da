"""Run one problem of flow and transport in MODFLOW 6, through flopy.

Arrays are indexed as [x, y, z], with each axis increasing. The flow is steady in each stress
period. It is solved first, and each solute then reads it from the files of heads and flows.
"""

import tempfile
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from flopy import mf6
from flopy.utils import HeadFile

SOURCE_RECORD = np.dtype([("cell", "<i4", 3), ("rate", "<f8")])


class Grid:
    """Cell edges along each axis. `split` divides each cell, along the axes that have several."""

    def __init__(self, x, y=(0, 1), z=(0, 1), split=1):
        def divided(edges):
            last = len(edges) - 1
            parts = last * split if last > 1 else 1
            return np.interp(np.linspace(0, last, parts + 1), np.arange(last + 1), edges)

        self.edges = [divided(edges) for edges in (x, y, z)]
        self.centres = [(edges[1:] + edges[:-1]) / 2 for edges in self.edges]
        self.x, self.y, self.z = np.meshgrid(*self.centres, indexing="ij")
        self.dx, self.dy, self.dz = np.meshgrid(*map(np.diff, self.edges), indexing="ij")
        self.shape = self.x.shape

    def weights(self, *position):
        """The weights of linear interpolation. An axis that is left out has the weight 1."""
        weights = np.ones(self.shape)
        for axis, at in enumerate(position):
            centres = self.centres[axis]
            line = np.array([np.interp(at, centres, unit) for unit in np.eye(len(centres))])
            weights = weights * line.reshape([-1 if a == axis else 1 for a in range(3)])
        return weights

    def array(self, values):
        """The values in MODFLOW's order: layers from the top, rows, columns."""
        return np.broadcast_to(values, self.shape).T[::-1]

    def records(self, where, *columns):
        """The list input of a package: each cell where `where` is not 0, with its values."""
        chosen = self.array(where) != 0
        values = (self.array(column)[chosen].tolist() for column in columns)
        return list(zip(map(tuple, np.argwhere(chosen).tolist()), *values, strict=True))


@dataclass
class Stress:
    """A package of the flow model. `columns` are its inputs, the last being the concentration."""

    package: str
    where: np.ndarray
    columns: tuple
    later: tuple | None = None  # the inputs of the second stress period, if they differ


@dataclass
class Solute:
    storage: dict  # the options of the MST package, apart from the porosity
    initial: np.ndarray | float = 0.0
    held: tuple | None = None  # a zone and its concentration
    production: float = 0.0  # per unit of pore water, and of the previous solute's concentration


@dataclass
class Problem:
    grid: Grid
    conductivity: np.ndarray | float
    stresses: dict[str, Stress]
    porosity: np.ndarray | float
    dispersion: dict  # the options of the DSP package
    periods: tuple  # their lengths; none for a steady state
    solutes: dict[str, Solute] = field(default_factory=lambda: {"c": Solute({})})
    anisotropy: float = 1.0  # vertical over horizontal conductivity
    unconfined: bool = False
    start: np.ndarray | None = None  # a first guess of the head; a cell that runs dry stays dry
    active: np.ndarray | bool = True
    probes: dict[str, np.ndarray] = field(default_factory=dict)  # weights by cell


@dataclass
class Result:
    head: np.ndarray
    water: dict  # the net inflow by stress, in the last period
    times: np.ndarray
    final: dict = field(default_factory=dict)  # by solute
    mass: dict = field(default_factory=dict)  # by solute and stress: the net mass that entered
    probes: dict = field(default_factory=dict)  # by solute and probe: a value for each time


def _discretisation(problem):
    x, y, z = problem.grid.edges
    sizes = dict(zip(("ncol", "nrow", "nlay"), problem.grid.shape, strict=True))
    cells = {"delr": np.diff(x), "delc": np.diff(y), "top": z[-1], "botm": z[-2::-1]}
    return sizes | cells | {"idomain": problem.grid.array(problem.active).astype(int)}


def _run(simulation):
    simulation.write_simulation(silent=True)
    success, lines = simulation.run_simulation(silent=True, report=True)
    assert success, "\n".join(lines[-30:])


def _rates(path):
    """The times of a budget file, and the net rate into the model of each package."""
    names = path.read_text().partition("\n")[0].split(",")
    rows, rates = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2), defaultdict(float)
    for name, column in zip(names, rows.T, strict=True):
        if "(" in name:
            package = name[name.index("(") + 1 : name.index(")")].removeprefix("SSM_").lower()
            rates[package] += column if name.endswith("_IN") else -column
    return rows[:, 0], rates


def _fields(path, text):
    with HeadFile(path, text=text, precision="double") as file:
        return file.get_alldata()[:, ::-1].transpose(0, 3, 2, 1)


def _solve_flow(problem, folder):
    grid, periods = problem.grid, problem.periods or (1,)
    simulation = mf6.MFSimulation(sim_ws=folder)
    mf6.ModflowTdis(simulation, nper=len(periods), perioddata=[(p, 1, 1) for p in periods])
    mf6.ModflowIms(
        simulation,
        complexity="simple",
        outer_dvclose=1e-9,
        inner_dvclose=1e-11,
        rcloserecord=1e-6,
        outer_maximum=500,
        inner_maximum=1000,
    )
    model = mf6.ModflowGwf(simulation, modelname="flow", save_flows=True)
    mf6.ModflowGwfdis(model, **_discretisation(problem))
    mf6.ModflowGwfic(
        model, strt=grid.array(grid.edges[2][-1] if problem.start is None else problem.start)
    )
    mf6.ModflowGwfnpf(
        model,
        k=grid.array(problem.conductivity),
        k33=grid.array(problem.conductivity * problem.anisotropy),
        icelltype=int(problem.unconfined),
        # The arithmetic mean of the thickness, with the harmonic mean of the conductivity.
        alternative_cell_averaging="amt-hmk" if problem.unconfined else None,
        save_specific_discharge=True,
        save_saturation=True,
    )
    for name, stress in problem.stresses.items():
        inputs = [stress.columns, stress.later] if stress.later else [stress.columns]
        records = {i: grid.records(stress.where, *columns) for i, columns in enumerate(inputs)}
        package = getattr(mf6, f"ModflowGwf{stress.package}")
        package(model, stress_period_data=records, auxiliary="c", pname=name, filename=name)
    mf6.ModflowGwfoc(
        model,
        head_filerecord="heads",
        budget_filerecord="flows",
        budgetcsv_filerecord="budget.csv",
        saverecord=[("head", "all"), ("budget", "all")],
    )
    _run(simulation)
    _, rates = _rates(folder / "budget.csv")
    return _fields(folder / "heads", "head")[-1], {n: rates[n][-1] for n in problem.stresses}


def _solve_transport(problem, solute, folder, scheme, steps, produced):
    """`produced` is the mass that each cell gains per unit time, in each step, or None."""
    grid, total = problem.grid, sum(problem.periods)
    periods = [(length, round(steps * length / total), 1) for length in problem.periods]
    if produced is not None:  # a source can change only between stress periods
        periods = [(total / steps, 1, 1)] * steps
    periods = periods or [(1, 1, 1)]
    simulation = mf6.MFSimulation(sim_ws=folder)
    mf6.ModflowTdis(simulation, nper=len(periods), perioddata=periods)
    # Decay needs outer iterations too: with only one, a cell that was empty loses nothing.
    linear = "decay" not in solute.storage
    mf6.ModflowIms(
        simulation,
        linear_acceleration="bicgstab",
        outer_dvclose=1e9 if linear else 1e-7,  # a linear problem needs one outer iteration
        inner_dvclose=1e-9,
        rcloserecord=1e-3,
        outer_maximum=500,
        inner_maximum=1000,
    )
    model = mf6.ModflowGwt(simulation, modelname="solute")
    mf6.ModflowGwtdis(model, **_discretisation(problem))
    mf6.ModflowGwtic(model, strt=grid.array(solute.initial))
    # MODFLOW needs this package. With almost no storage, one step reaches the steady state.
    porosity = problem.porosity if problem.periods else 1e-15
    mf6.ModflowGwtmst(model, porosity=grid.array(porosity), **solute.storage)
    mf6.ModflowGwtadv(model, scheme=scheme)
    if problem.dispersion:
        mf6.ModflowGwtdsp(model, **problem.dispersion)
    mf6.ModflowGwtssm(model, sources=[(name, "aux", "c") for name in problem.stresses])
    files = [("gwfhead", "../flow/heads"), ("gwfbudget", "../flow/flows")]
    mf6.ModflowGwtfmi(model, packagedata=files)
    if solute.held:
        mf6.ModflowGwtcnc(model, stress_period_data=grid.records(*solute.held), pname="fixed")
    if produced is not None:
        records = np.zeros(grid.x.size, SOURCE_RECORD)
        records["cell"] = np.argwhere(grid.array(True)) + 1
        for step, rates in enumerate(produced):
            records["rate"] = grid.array(rates).ravel()
            records.tofile(folder / f"source{step}")
        files = {step: {"filename": f"source{step}", "binary": True} for step in range(steps)}
        mf6.ModflowGwtsrc(model, stress_period_data=files, maxbound=len(records))
    mf6.ModflowGwtoc(
        model,
        concentration_filerecord="values",
        budgetcsv_filerecord="budget.csv",
        saverecord=[("concentration", "all")],
    )
    _run(simulation)
    return *_rates(folder / "budget.csv"), _fields(folder / "values", "concentration")


def solve(problem, scheme, steps):
    """Solve with an advection scheme of MODFLOW, and `steps` steps of implicit Euler."""
    grid = problem.grid
    with tempfile.TemporaryDirectory() as temporary:
        result = Result(*_solve_flow(problem, Path(temporary, "flow")), times=None)
        depth = np.clip(result.head - grid.z + grid.dz / 2, 0, grid.dz)
        pores = problem.porosity * grid.dx * grid.dy * (depth if problem.unconfined else grid.dz)
        values = None
        for name, solute in problem.solutes.items():
            (folder := Path(temporary, name)).mkdir()
            produced = solute.production * pores * values if solute.production else None
            times, rates, values = _solve_transport(
                problem, solute, folder, scheme, steps, produced
            )
            result.times = np.append(0, times)
            result.final[name] = values[-1]
            result.mass[name] = {key: rate @ np.diff(result.times) for key, rate in rates.items()}
            result.probes[name] = {
                probe: np.append(np.sum(weights * solute.initial), np.tensordot(values, weights, 3))
                for probe, weights in problem.probes.items()
            }
    return result
