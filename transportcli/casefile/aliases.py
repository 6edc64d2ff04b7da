"""Hints for unknown keys and values, based on the names used in courses and other programs."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

from transportcli import notices
from transportcli.casefile.schema.document import CaseFile
from transportcli.casefile.schema.section import Section, section_of
from transportcli.casefile.unsupported import unsupported_feature
from transportcli.formula.tokens import closest_match, suggestion
from transportcli.notices import Notice
from transportcli.schemes.fluxes import SCHEMES
from transportcli.schemes.integrators import INTEGRATORS
from transportcli.schemes.limiters import LIMITERS

# Each key with an example value, and its aliases. Aliases are in lower case, without _ or -.
_KEY_ALIASES = {
    "time.end = 1": "t tf tmax tend tfinal tfin endtime finaltime final duration stop total max",
    "time.steps = 100": "nt nsteps numsteps niter iterations n m",
    "time.t0 = 1": "tmin tstart begin starttime initialtime",
    "time.adapt = true": "adaptive",
    "time.dt = 0.01": "timestep step deltat k tau Δt",
    "time.cfl = 0.5": "courant c",
    "grid.cells = 100": "nx ny nz n j m ncells npoints npts nodes size resolution intervals",
    "grid.x = [0, 1]": "l lx length xmin xmax x0 x1 a b domain interval range min max width",
    'grid.x = [0, 1], with geometry = "cylindrical" or "spherical"': "r radius",
    'grid.solid = "x^2 + y^2 < 1"': "obstacle obstacles mask hole inactive",
    'grid.spacing = { x = "0.1 + x" }': "stretch stretching grading refine ratio",
    "grid.y = [0, 1]": "ly ymin ymax height",
    "grid.dx = 0.01": "h deltax step Δx",
    "equation.speed = 1": "v c a u vx vy velocity advection convection wind vitesse",
    "equation.diffusion = 0.01": "d k nu ν mu kappa alpha diffusivity viscosity dispersion",
    'equation.source = "-0.1*u"': "s reaction decay rate sink rhs forcing",
    'equation.flux = "u^2/2"': "f",
    'equation.storage = "0.3*u"': "porosity retardation sorption",
    'initial.u = "exp(-x^2)"': "u0 ic init initial initialcondition initialconditions",
    'boundary.all = "periodic"': "type both bc periodic boundary boundaries boundaryconditions",
    'boundary.left = "wall"': "west inlet inflow xmin gauche",
    'boundary.right = "outflow"': "east outlet outflow xmax droite",
    'boundary.bottom = "wall"': "south down lower ymin",
    'boundary.top = "wall"': "north up upper ymax",
    'scheme.name = "upwind"': "scheme method type space spatial",
    'scheme.time = "rk4"': "integrator stepper temporal implicit",
    "output.frames = 50": "every interval frequency snapshots nframes",
    'output.formats = ["png", "gif"]': "format plot gif animation animate save csv png",
    "output.probes = { house = 8 }": "probe points sensors monitor",
    "equation.dispersivity = [1, 0.1]": "al at alphal alphat longitudinal transverse",
    "release.at = 0.5": "x position location",
    "well.at = [10, 5]": "x y position location",
    "well.rate = -1": "q flow discharge pumping flux",
    "well.value = 1": "c u concentration conc",
    "flow.conductivity = 1": "k ks permeability transmissivity t hydraulicconductivity",
    "flow.left = { head = 1 }": "head gradient west inlet upstream",
    "flow.right = { head = 0 }": "east outlet downstream",
    'tables.file = "inlet.csv"': "path filename name csv data",
    'tables.columns = ["Time", "Bromide"]': "usecols cols x y time value",
    'tables.separator = ";"': "sep delimiter delim",
    "tables.lines = [12], the first line of the data": "skiprows skip header headerlines nrows",
    "tables.missing = [-9999]": "na navalues nodata nan",
    'tables.sheet = "June"': "sheetname worksheet tab",
    'tables.dates = "day-first"': "dayfirst dateformat format parsedates",
    'tables.zone = "Europe/Paris"': "tz timezone",
    "fit.min = 0": "lower low lb minimum from",
    "fit.max = 1": "upper high ub maximum to",
    "fit.min = 0, max = 1": "bounds range limits",
    'plot.labels = { x = "distance" }': "xlabel ylabel",
    "plot.limits = { x = [0, 1] }": "xlim ylim vmin vmax clim",
    'plot.colormap = "viridis"': "cmap palette",
    "observed.at = 30": "x position location depth probe",
    "observed.time = 5": "t",
    "observed.sigma = 0.01": "error std sd weight uncertainty",
}
_SECTION_ALIASES = {
    "[grid]": "mesh domain space geometry maillage",
    "[equation]": "physics model pde problem",
    "[parameters]": "params constants variables",
    "[initial]": "ic init initialcondition initialconditions",
    "[boundary]": "bc bcs boundaryconditions",
    "[scheme]": "solver method numerics discretisation discretization",
    "[tables]": "data files",
    "[flow]": "darcy groundwater aquifer hydraulics",
    "[[well]]": "wells pump pumps",
    "[[release]]": "source sources",
    "[uncertain]": "uncertainty uncertainties distributions random ensemble montecarlo",
    "[[observed]]": "observations measurements measured",
}
# For each section: keys of other programs that are not needed here, and the reason.
_UNNEEDED_KEYS = {
    "grid": (
        "dim dimension dimensions ndim",
        "the number of dimensions follows from the axes x, y and z that you give",
    ),
    "output": ("dir directory folder path file filename out", "choose the folder with --out"),
    "equation": (
        "type name equation pde",
        "the equation is defined by its terms: speed, diffusion, source, or for Burgers flux = "
        '"u^2/2"',
    ),
    "fit": ("start initial value guess init", "the fit starts from the value under [parameters]"),
    "flow": ("porosity n", 'porosity is in the storage: under [equation], write storage = "0.3*u"'),
    "release": (
        "mass amount total",
        'give a spill of mass M as a large rate during a short time: rate = "M/0.01*(t < 0.01)"',
    ),
    "observed": (
        "file data",
        "give the file a name under [tables], and write that name here, as the key table",
    ),
}
# Aliases of values: boundary types, schemes, integrators, grid options and output formats.
_VALUE_ALIASES = {
    "dirichlet": "fixed constant value inflow inlet zero absorbing imposed",
    "wall": "closed noflux zeroflux insulated adiabatic reflective reflecting symmetry impermeable",
    "outflow": "free outlet transmissive extrapolate nonreflecting",
    "neumann": "zerogradient gradient",
    "periodic": "cyclic wrap",
    "robin": "mixed fourier convective",
    "flux": "danckwerts cauchy",
    "centred": "ftcs central centraldifference centraldifferences",
    "upwind": "ftbs donorcell amont",
    "centres": "cells cell cellcentred cellcentered finitevolume",
    "kurganov-tadmor": "tvd kt",
    "lax-friedrichs": "lax lf",
    "implicit-euler": "implicit btcs backwardeuler implicite",
    "euler": "explicit forwardeuler explicite",
    "crank-nicolson": "cranknicholson cn",
    "normal": "gaussian gauss truncatednormal",
    "cylindrical": "radial polar axisymmetric cylinder",
    "csv": "xlsx xls excel txt dat",
    "gif": "mp4 avi movie video animation",
    "png": "jpg jpeg",
    "nc": "netcdf",
}


def _normalise(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).lower()


def hint_for_key(name: str, value: Any, model: type[Section], prefix: str) -> tuple[str, list[str]]:
    """Return a hint for a key that `model` does not have, and the keys that the user likely meant.

    The caller does not report those keys as missing, since this error already explains them.
    """
    table, word = prefix.partition(".")[0], _normalise(name)
    if same := [known for known in model.model_fields if _normalise(known) == word]:
        return f'did you mean "{same[0]}"?', [prefix + same[0]]
    if refusal := unsupported_feature(name, value):
        return refusal, []
    words, reason = _UNNEEDED_KEYS.get(table, ("", ""))
    if word in words.split():
        return f"remove it; {reason}", [f"{prefix}table"] * (table == "observed")
    if not prefix and isinstance(value, (dict, list)):
        for header, others in _SECTION_ALIASES.items():
            if word in others.split() and (isinstance(value, dict) or header[1] == "["):
                return f"write {header}", [header.strip("[]")]
    matches = [entry for entry, others in _KEY_ALIASES.items() if word in others.lower().split()]
    in_section = [entry for entry in matches if entry.startswith(f"{table}.")]
    if in_section and in_section[0].split()[0].partition(".")[2] in model.model_fields:
        real_key = in_section[0].split()[0].partition(".")[2]
        return f"write it as {_example(in_section[0], value)}", [prefix + real_key]
    if table == "fit":
        return "[fit] lists names from [parameters], and each can have only a min and a max", []
    if table == "uncertain":
        return f"a distribution has only the keys {', '.join(model.model_fields)}", []
    if location := _find_section(name):
        return location[0], [location[1]]
    nearest = suggestion(name, model.model_fields)
    if closest := closest_match(name, model.model_fields):
        return nearest, [prefix + closest]
    is_constant = isinstance(value, (int, float)) and prefix.count(".") < 2
    constant = "; a constant of your own goes under [parameters]" * is_constant
    # A one-letter alias is too ambiguous to be matched outside its own section.
    if len(matches) == 1 and (len(word) > 1 or not prefix) and prefix.count(".") < 2:
        section, example = matches[0].partition(".")[0], _example(matches[0], value)
        return f"under [{section}], write it as {example}{constant}", [matches[0].split()[0]]
    return nearest + constant, []


def _example(entry: str, value: Any) -> str:
    """Format a key's example, with the user's own value if the key takes it as it is."""
    name, _, example = entry.partition(".")[2].partition(" = ")
    if name in ("left", "right", "bottom", "top") and entry.startswith("boundary."):
        if isinstance(value, (dict, list)):
            return f"{name} = ..., with the same value"
        return f'{name} = "{value[:60]}"' if isinstance(value, str) else f"{name} = {value}"
    return f"{name} = {value if type(value) in (int, float) and example[-1].isdigit() else example}"


def dotted(name: str, parameters: Collection[str]) -> str | None:
    """Return the dotted key that a bare name in --set or a sweep probably means, or None."""
    if name in parameters:
        return f"parameters.{name}"
    if (location := _find_section(name)) and "." in location[1]:
        return location[1]
    matches = [
        entry
        for entry, others in _KEY_ALIASES.items()
        if _normalise(name) in others.lower().split()
    ]
    return matches[0].split()[0] if matches else None


def _find_section(name: str) -> tuple[str, str] | None:
    """If `name` is a valid key elsewhere, return a hint to move it and its dotted key."""
    if name in ("title", "allow_unstable"):
        return "move it to the top of the file, above the first table", name
    for table in (
        "equation",
        "grid",
        "time",
        "scheme",
        "boundary",
        "output",
        *CaseFile.model_fields,
    ):
        field = CaseFile.model_fields[table]
        section = section_of(field.annotation)
        if section and name in section.model_fields and field.default_factory:
            return f"move it to [{table}]", f"{table}.{name}"
    return None


def hint_for_value(key: str, value: Any, expected: str, accepts: Callable[[Any], bool]) -> str:
    """Return the message for a value of the wrong type.

    `expected` is the key's description, and `accepts` tests whether another value would be valid.
    """
    value_text = repr(value) if isinstance(value, (str, list, dict)) else str(value).lower()
    examples = [entry for entry in _KEY_ALIASES if entry.startswith(f"{key}.")]
    if "." not in key and isinstance(value, dict) and accepts([{}]):
        return f"needs double brackets, since there may be several; write [[{key}]]"
    is_filled_list = isinstance(value, list) and bool(value)
    if "." not in key and is_filled_list and isinstance(value[0], dict) and accepts({}):
        return f"is given once, so it takes single brackets; write [{key}]"
    if examples and not isinstance(value, (dict, list)):
        name, _, example = examples[0].partition(".")[2].partition(" = ")
        suggested = (
            f'"{value[:40]}"'
            if isinstance(value, str)
            else example
            if key == "grid"
            else value_text
        )
        return f"is a table; write [{key}] on a line, and below it {name} = {suggested}"
    if key == "time.start" and isinstance(value, (int, float)):
        return "is a date, for tables of dates; for the time at which the run begins, use t0"
    if key in ("output.times", "time.end") and "datetime" in repr(value):
        return "cannot be a date; give the time since time.start, in units.t"
    if key == "grid.points" and type(value) is int:
        return (
            f'is "nodes" or "centres"; for {value} points, give the number of intervals: write '
            f"cells = {value - 1}"
        )
    if key == "tables.columns":
        return 'a table needs a name; write inlet = { file = "inlet.csv", columns = [...] }'
    if key in ("fit.parameters", "fit.params"):
        return "give each parameter a line of its own, as in D = {} or D = { min = 0 }"
    if key.startswith("tables.") and key.count(".") == 1 and isinstance(value, list):
        return 'points are read from a file; save one point on each line, and give "inlet.csv"'
    several = is_filled_list and key != "time.end" and all(map(accepts, value))
    sweep_hint = f'; to try each, put "{key}" = [...] under [sweep]' * several
    return f"cannot be {value_text[:40]}; give {expected}{sweep_hint}"


def hint_for_name(text: str, names: Collection[str], category: str) -> str:
    """Return a hint for an unknown name of a `category`, such as "scheme" or "limiter"."""
    word = _normalise(text)
    if word == "ftcs" and category == "scheme":
        return 'FTCS is called "centred" here: write name = "centred" and time = "euler"'
    if matches := [name for name in names if word in _VALUE_ALIASES.get(name, "").split()]:
        return f'did you mean "{matches[0]}"?'
    if refusal := unsupported_feature(text):
        return refusal
    # A boundary condition in mathematical notation: u = 0, du/dx = 0, or only the value.
    condition = re.fullmatch(r"(?:([^=]*)=)?\s*([-+]?[\d.]+(?:e-?\d+)?)\s*", text)
    if condition and "dirichlet" in names:
        kind = "neumann" if re.search(r"[/'_∂]", condition[1] or "") else "dirichlet"
        outward = ", where the derivative points out of the domain" * (kind == "neumann")
        return f'write {{ type = "{kind}", value = {condition[2]} }}{outward}'
    if "dirichlet" in names and not closest_match(text, names):
        fixed = f'{{ type = "dirichlet", value = "{text[:60]}" }}'
        return f"{suggestion(text, names)}; or to fix the value by a formula, write {fixed}"
    for kind, known, keys in (
        ("limiter", LIMITERS, 'name = "kurganov-tadmor" and limiter = "{}"'),
        ("integrator", INTEGRATORS, 'time = "{}"'),
        ("scheme", SCHEMES, 'name = "{}"'),
    ):
        matches = [
            name
            for name in known
            if word in (_normalise(name), *_VALUE_ALIASES.get(name, "").split())
        ]
        if matches and category in ("limiter", "integrator", "scheme") and category != kind:
            return f"it is one of the {kind}s: under [scheme], write {keys.format(matches[0])}"
    return suggestion(text, names)


def unused_parameter_warnings(file: CaseFile, used: Collection[str]) -> Iterator[Notice]:
    """Warn of unused parameters, such as dt or D, that were probably meant as keys of the case."""
    no_step = not {"dt", "steps", "cfl", "refinement"} & file.time.model_fields_set
    no_step &= file.time.steady is not True
    equation_keys = file.equation.model_fields_set
    moves = bool(equation_keys & {"speed", "flux", "stream"}) or "flow" in file.model_fields_set
    other_axes = sum(getattr(file.grid, n) is not None or n in file.grid.edges for n in "yz")
    for absent, table, key, names in (
        (no_step, "time", "dt", ["dt"]),
        (no_step and moves, "time", "cfl", ["cfl", "CFL"]),
        (not moves, "equation", "speed", ["speed", "velocity"]),
        (
            "diffusion" not in equation_keys,
            "equation",
            "diffusion",
            ["D", "diffusion", "diffusivity"],
        ),
    ):
        for name in names:
            if absent and name in file.parameters and name not in used:
                yield notices.inputs.unused_parameter(
                    name, table, key, other_axes * (key == "speed")
                )
