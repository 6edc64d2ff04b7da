"""The problems, as MODFLOW 6 takes them. Each function restates the case of the same name.

The data of the MT3DMS problems are from Zheng and Wang (1999), as given in the examples of
MODFLOW 6 (github.com/MODFLOW-ORG/modflow6-examples). Nothing here is read from transportcli.
"""

import numpy as np
from simulation import Grid, Problem, Solute, Stress

YEAR = 365.25


def between(values, low, high):
    return (low < values) & (values < high)


def fixed_head(grid, conductivity, axis, end, head, wet=1.0):
    """A head on the outer face of the cells is a general head behind half a cell."""
    where = (grid.x, grid.y)[axis] == grid.centres[axis][end]
    width = (grid.dx, grid.dy)[axis]
    conductance = conductivity * wet * grid.dx * grid.dy * grid.dz / (width**2 / 2)
    return Stress("ghb", where * conductance, (head, conductance, 0))


def recharge(grid, rate, value=0, later=None):
    top = grid.z == grid.centres[2][-1]
    return Stress("rch", top * rate, (rate, value), None if later is None else (rate, later))


def well(weights, first, later=None):
    """`first` and `later` are the rate and the concentration in each stress period."""
    inputs = [pair and (pair[0] * weights, pair[1]) for pair in (first, later)]
    return Stress("wel", weights, *inputs)


def dispersivity(along, across=0):
    return {"alh": along, "ath1": across}


def site(split, drain=False, unconfined=False):
    """Recharge with a solute, a well, and a river that both gains and loses water."""
    grid = Grid(np.linspace(0, 600, 13), np.linspace(0, 400, 9), (0, 20), split)
    x, y, area = grid.x, grid.y, grid.dx * grid.dy
    supply = grid.weights(175, 125)
    river = (12.35 + y / 500, 0.02 * area, 12.6, 2)
    stresses = {
        "rain": recharge(grid, 0.001, 10 * between(x, 200, 350) * between(y, 100, 250)),
        "supply": well(supply, (-150, 0)),
        "river": Stress("riv", between(x, 450, 500) & (y > 150), river),
    }
    if drain:
        stresses["drain"] = Stress("drn", between(y, 300, 350), (12.4, 0.05 * area, 0))
    options = {"unconfined": unconfined, "probes": {"supply": supply}}
    return Problem(grid, 5.0, stresses, 0.25, dispersivity(20, 5), (5000,), **options)


def screened_well(split):
    grid = Grid(np.linspace(0, 600, 61), np.linspace(0, 300, 31), np.linspace(0, 24, 9), split)
    conductivity = np.select([grid.z > 15, grid.z > 9], [10.0, 1.0], 30.0)
    screen = grid.weights(405, 155) * conductivity * (grid.z < 18)
    screen /= screen.sum()
    patch = between(grid.x, 100, 200) * between(grid.y, 100, 200)
    stresses = {
        "left": fixed_head(grid, conductivity, 0, 0, 32),
        "right": fixed_head(grid, conductivity, 0, -1, 30),
        "front": recharge(grid, 0.001, 100 * patch, later=0),
        "supply": well(screen, (-600, 0)),
    }
    dispersion = dispersivity(10, 1) | {"ath2": 0.1, "atv": 0.1}
    options = {"anisotropy": 0.1, "probes": {"supply": screen}}
    return Problem(grid, conductivity, stresses, 0.25, dispersion, (500, 1000), **options)


def mt3dms_p06(split):
    """A row of cells whose porosity is proportional to the radius has the volumes of the rings."""
    grid, rate = Grid(np.linspace(0, 6000, 101), (0, 2 * np.pi * 6000), split=split), 86400 / 20
    centre = grid.weights(0)
    stresses = {
        "well": well(centre, (rate, 100), (-rate, 0)),
        "right": fixed_head(grid, 432, 0, -1, 10),
    }
    porosity, periods = 0.35 * grid.x / 6000, (912.5, 2737.5)
    probes = {"well": centre}
    return Problem(grid, 432.0, stresses, porosity, dispersivity(100), periods, probes=probes)


def mt3dms_p08(split):
    """In metres and years. MODFLOW finds the water table, which the case has to prescribe."""
    grid = Grid(np.linspace(0, 250, 51), z=np.linspace(0, 6.75, 28), split=split)
    lens = between(grid.z, 2, 4) & ~between(grid.x, 120, 180)
    conductivity = np.where(lens, 1e-4, 5e-6) * 86400 * YEAR
    wet = np.clip((5.375 - grid.z) / grid.dz + 0.5, 0, 1)
    stresses = {
        "top": recharge(grid, 0.1, 1.0 * between(grid.x, 40, 80), later=0),
        "right": fixed_head(grid, conductivity, 0, -1, 5.375, wet),
    }
    dispersion = dispersivity(0.5, 0.005) | {"diffc": 1.34e-9 * 86400 * YEAR}
    probes = {"lens": grid.weights(100, 0.5, 3), "gap": grid.weights(150, 0.5, 3)}
    start = np.interp(grid.x, [0, 60, 120, 150, 180, 250], [6.67, 6.645, 6.565, 6.15, 5.61, 5.385])
    options = {"unconfined": True, "start": start, "probes": probes}
    return Problem(grid, conductivity, stresses, 0.35, dispersion, (5, 15), **options)


def mt3dms_p09(split):
    """The published grid fixes the heads at the centres of its first and last rows."""
    y = [50, *range(100, 1800, 100), 1750]
    grid = Grid(np.linspace(0, 1400, 15), y, (0, 10), split)
    clay = between(grid.x, 100, 800) & between(grid.y, 1000, 1300)
    conductivity = np.where(clay, 1.474e-7, 1.474e-4) * 86400
    pump = grid.weights(650, 750)
    stresses = {
        "top": fixed_head(grid, conductivity, 1, -1, 250),
        "bottom": fixed_head(grid, conductivity, 1, 0, 20 + 0.025 * (grid.x - 50)),
        "waste": well(grid.weights(650, 1450), (86.4, 57.87), (86.4, 0)),
        "pump": well(pump, (-18.9 * 86.4, 0)),
    }
    probes = {"pump": pump}
    return Problem(
        grid, conductivity, stresses, 0.3, dispersivity(20, 4), (365, 365), probes=probes
    )


def pump_and_treat(split):
    grid = Grid(np.linspace(0, 200, 101), np.linspace(0, 120, 61), (0, 10), split)
    x, y = grid.x, grid.y
    conductivity, pump = np.where(y < 40, 8.0, 20.0), grid.weights(115, 60)
    stresses = {
        "left": fixed_head(grid, conductivity, 0, 0, 11),
        "right": fixed_head(grid, conductivity, 0, -1, 10),
        "pump": well(pump, (0, 0), (-50, 0)),
    }
    sorption = {"sorption": "linear", "bulk_density": 1.6, "distcoef": 0.25}
    spill = 50 * np.exp(-(((x - 70) / 20) ** 2) - ((y - 60) / 14) ** 2)
    return Problem(
        grid,
        conductivity,
        stresses,
        0.3,
        dispersivity(4, 1),
        (100, 5 * YEAR - 100),
        {"c": Solute(sorption, spill)},
        active=~(between(x, 132, 136) & between(y, 48, 80)),
        probes={"pump": pump, "stream": grid.weights(200, 50)},
    )


def capture(split):
    grid = Grid(np.linspace(0, 1000, 51), np.linspace(0, 600, 31), (0, 20), split)
    x, y, supply = grid.x, grid.y, grid.weights(600, 260)
    stresses = {
        "left": fixed_head(grid, 15, 0, 0, 25),
        "landfill": recharge(grid, 0.001 * between(x, 160, 260) * between(y, 300, 400), 100),
        "river": Stress("ghb", between(x, 960, 1000), (21, 0.1 * grid.dx * grid.dy, 0)),
        "supply": well(supply, (-300, 0)),
    }
    return Problem(grid, 15.0, stresses, 0.25, dispersivity(20, 2), (), probes={"supply": supply})


def solvent_chain(split):
    """In metres and years.

    MODFLOW holds a concentration at the centre of a cell. Thin cells along the edge of the zone put
    the outermost centres on that edge, and so remove an error of first order.
    """
    x = np.union1d(np.linspace(0, 480, 25), [160.02, 199.98])
    y = np.union1d(np.linspace(0, 240, 13), [60.02, 179.98])
    grid = Grid(x, y, (0, 30), split)
    supply, leakance = grid.weights(340, 140), 0.5 * YEAR
    stresses = {
        "rain": recharge(grid, 0.25),
        "river": Stress("ghb", grid.x > 460, (10, leakance * grid.dx * grid.dy, 0)),
        "supply": well(supply, (-15 * YEAR, 0)),
    }
    solutes, parent_rate = {}, 0
    for name, retardation, half_life, mass_yield in [
        ("PCE", 3, 2, 0),
        ("TCE", 2, 3, 0.79),
        ("DCE", 1.5, 2, 0.74),
        ("VC", 1.1, 1, 0.64),
    ]:
        rate = np.log(2) / half_life
        storage = {"sorption": "linear", "bulk_density": 0.25, "distcoef": retardation - 1}
        storage |= {"first_order_decay": True, "decay": rate, "decay_sorbed": 0}
        solutes[name], parent_rate = Solute(storage, production=mass_yield * parent_rate), rate
    solutes["PCE"].held = (between(grid.x, 160, 200) & between(grid.y, 60, 180), 10)
    options = {"unconfined": True, "probes": {"supply": supply}}
    return Problem(grid, 10 * YEAR, stresses, 0.25, dispersivity(20, 4), (30,), solutes, **options)
