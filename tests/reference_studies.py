"""The answers of the shipped practical cases, computed without transportcli.

Each function restates its problem in plain numbers, and returns the answers by name.
"""

import numpy as np
from helpers import CASES
from scipy.integrate import cumulative_trapezoid, odeint
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import brentq


def inverse_laplace(transform, end, terms=1024, points=2**16):
    """The times up to `end`, and the function at those times, as a damped Fourier series."""
    period = 4 * end
    damping = 20 / period
    s = damping + 2j * np.pi * np.arange(terms) / period
    t = np.arange(points // 4 + 1) * period / points
    return t, np.fft.irfft(transform(s), points)[: len(t)] * points / period * np.exp(damping * t)


def breakthrough(t, c, limit):
    """The peak of a curve with one maximum, and when and for how long it is above a limit."""
    top = c.argmax()
    first, last = np.flatnonzero(c > limit)[[0, -1]]
    arrival = np.interp(limit, c[first - 1 : first + 1], t[first - 1 : first + 1])
    departure = np.interp(-limit, -c[last : last + 2], t[last : last + 2])
    return {"arrival": arrival, "duration": departure - arrival, "peak": c[top]}


def river_intake():
    """In the Laplace domain, c is a sum of two exponentials in each reach. Units: m, s, g."""
    # The length, discharge, area, dispersion, exchange rate and pool ratio. The first reach is
    # split at the spill, and the last one at the intake.
    reaches = [
        (1000, 4.5, 12, 15, 2e-4, 0.2),
        (7000, 4.5, 12, 15, 2e-4, 0.2),
        (7000, 6, 20, 25, 1e-4, 0.35),
        (5000, 6, 15, 20, 3e-4, 0.1),
        (4000, 6, 15, 20, 3e-4, 0.1),
    ]
    decay, size = np.log(2) / (3 * 86400), 2 * len(reaches)

    def at_intake(s):
        """The concentration and the flux. Both are continuous, except the flux at the spill."""
        starts, ends = [], []
        for number, (length, discharge, area, dispersion, exchange, ratio) in enumerate(reaches):
            loss = (s + decay) * (1 + ratio * exchange / (exchange + ratio * (s + decay)))
            speed = discharge / area
            root = np.sqrt(speed**2 + 4 * dispersion * loss)
            rates = np.stack([speed - root, speed + root], axis=-1) / (2 * dispersion)
            for x, rows in ((0, starts), (length, ends)):
                c = np.exp(rates * (x - np.array([0, length])))
                row = np.zeros((2, len(s), size), complex)
                row[..., 2 * number : 2 * number + 2] = (
                    c,
                    (discharge - area * dispersion * rates) * c,
                )
                rows.append(row)
        jumps = [row for pair in zip(starts[1:], ends, strict=False) for row in pair[0] - pair[1]]
        matrix = np.stack([starts[0][1], *jumps, ends[-1][1] - 6 * ends[-1][0]], axis=1)
        spill = np.zeros((len(s), size, 1), complex)
        spill[:, 2, 0] = 500e3 / 1200 * (1 - np.exp(-1200 * s)) / s
        return (starts[-1] * np.linalg.solve(matrix, spill)[..., 0]).sum(axis=-1)

    t, c = inverse_laplace(lambda s: at_intake(s)[0], 36 * 3600)
    _, load = inverse_laplace(lambda s: at_intake(s)[1] / s, 36 * 3600)
    return breakthrough(t / 3600, c, 0.5) | {"load": load[-1]}


def groundwater():
    """The Laplace transform for a long column with a flux inlet. Units: m, d, g."""
    days, values = np.loadtxt(CASES / "groundwater-inlet.csv", delimiter=",", skiprows=1).T
    kinks = np.diff(np.diff(values) / np.diff(days), prepend=0)
    speed, dispersion, darcy_flux = 0.25, 0.025, 0.15

    def at_well(s):
        inlet = np.exp(-np.outer(s, days[:-1])) @ kinks / s**2
        root = np.sqrt(speed**2 + 4 * dispersion * (s + np.log(2) / 30))
        flux = inlet * np.exp(4 * (speed - root) / (2 * dispersion))
        return flux * 2 * speed / (speed + root), darcy_flux * flux

    t, c = inverse_laplace(lambda s: at_well(s)[0], 60)
    _, load = inverse_laplace(lambda s: at_well(s)[1] / s, 60)
    return breakthrough(t, c, 1) | {"load": load[-1]}


def stack():
    """Gaussian puffs, released every 10 s and carried by the wind. Units: m, h, µg."""
    hours, speed, direction = np.loadtxt(CASES / "stack-wind.csv", delimiter=",", skiprows=1).T
    per_hour, height, diffusivity, settling = 360, 250, 100 * 3600, 36
    t = np.linspace(0, 36, 36 * per_hour + 1)
    angle = np.radians(np.interp(t, hours, direction))
    wind = -1000 * np.interp(t, hours, speed) * (np.sin(angle) + 1j * np.cos(angle))
    path = cumulative_trapezoid(wind, t, initial=0)
    c = np.zeros_like(t)
    for lag in range(1, 2 * per_hour):  # older puffs are far beyond the school
        age, distance = t[lag], abs(2000 + 1000j - path[lag:] + path[:-lag])
        spread = 4 * diffusivity * age
        c[lag:] += np.exp(-(distance**2) / spread - settling / height * age) / (np.pi * spread)
    dose = cumulative_trapezoid(c * 90e9 / height / per_hour, t, initial=0)
    hour, day = ((dose[n * per_hour :] - dose[: -n * per_hour]).max() / n for n in (1, 24))
    return {"highest_hour": hour, "highest_day": day, "deposited": settling * dose[-1]}


def chimney():
    """The steady plume: cosines in y, and eigenvectors on 300 layers in z. Units: m, s, g."""
    dz, width = 0.8, 420
    z = np.arange(dz / 2, 240, dz)
    wind = 5 * (z / 50) ** 0.2
    neighbours = np.r_[1, np.full(len(z) - 2, 2), 1]
    village = 0
    for mode in range(10):
        diagonal = (8 * neighbours / dz**2 + 12 * (2 * np.pi * mode / width) ** 2) / wind
        rates, vectors = eigh_tridiagonal(diagonal, -8 / dz**2 / np.sqrt(wind[1:] * wind[:-1]))
        shapes = vectors / np.sqrt(wind * dz)[:, None]
        column = (shapes[0] * shapes[int(50 / dz)]) @ np.exp(-600 * rates)
        village += 100 * column * (2 if mode else 1) / width
    return {"village": village}


def river_reach():
    """The solution of Streeter and Phelps. Units: m, d, mg/L."""

    def deficit(x):
        travel = (30 * x + 0.2e-3 * x**2) / (12 * 86400)
        return 20 * 0.4 / 0.3 * (np.exp(-0.4 * travel) - np.exp(-0.7 * travel))

    start, end = (brentq(lambda x: deficit(x) - 5, 48e3, side) for side in (0, 150e3))
    return {"lowest_oxygen": 9 - 20 * (4 / 7) ** (7 / 3), "too_low_from": start, "too_low_to": end}


def tracer():
    """The Laplace transform for a column 40 cm long, with a flux inlet. Units: cm, h, mg/L."""
    speed, dispersion = 3, 6

    def at_port(s):
        root = np.sqrt(speed**2 + 4 * dispersion * s)
        down, up = (speed - root) / (2 * dispersion), (speed + root) / (2 * dispersion)
        reflected = -down / up * np.exp(40 * down)  # makes the gradient 0 at the outlet
        inflow = (
            speed - dispersion * down + (speed - dispersion * up) * reflected * np.exp(-40 * up)
        )
        shape = np.exp(30 * down) + reflected * np.exp(-10 * up)
        return speed * 50 * (1 - np.exp(-3 * s)) / s * shape / inflow

    t, c = inverse_laplace(at_port, 12, points=2**19)
    return {"peak": c.max(), "peak_time": t[c.argmax()]}


def mt3dms_p02(isotherm, cells=400):
    """Centred differences for the stored mass, integrated by LSODA. Units: cm, s, mg/L."""
    sorbed = {
        "freundlich": lambda c: 0.3 * c**0.7,
        "langmuir": lambda c: 0.3 * c / (1 + 100 * c),
        "linear": lambda c: 0.933 * c,
    }[isotherm]
    levels = np.linspace(0, 0.25, 20001) ** 2
    stored, dx = 0.37 * levels + 1.587 * sorbed(levels), 16 / cells

    def rate(mass, t, inlet):
        c = np.interp(mass, stored, levels)
        flux = np.concatenate([[inlet], (c[1:] + c[:-1]) / 2 - np.diff(c) / dx, c[-1:]])
        return -0.037 * np.diff(flux) / dx

    options = {"ml": 1, "mu": 1, "rtol": 1e-6, "atol": 1e-9, "mxstep": 5000}
    t = np.linspace(0, 1000, 2001)
    during = odeint(rate, np.zeros(cells), t[t <= 160], (0.05,), **options)
    mass = np.vstack([during[:-1], odeint(rate, during[-1], t[t >= 160], (0,), **options)])
    middle = np.interp(mass[:, cells // 2 - 1 : cells // 2 + 1], stored, levels).mean(axis=1)
    found = breakthrough(t, middle, 0.005)
    found["clean_after"] = found["arrival"] + found.pop("duration")
    return found


def mt3dms_p04():
    """The plume is the sum of the Gaussian puffs of all ages. Units: m, d, g."""
    age = np.linspace(1, 600, 6000)
    along = 300 * np.sqrt(2) - age
    puffs = 10 / 0.14 / (4 * np.pi * age * np.sqrt(2 * 0.2)) * np.exp(-(along**2) / (8 * age))
    c = cumulative_trapezoid(puffs, age, initial=0)
    return {"arrival": np.interp(1, c, age), "concentration": c[-1]}
