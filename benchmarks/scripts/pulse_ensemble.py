"""The ensemble of cases/pulse.toml with SciPy: Crank-Nicolson, and one banded LU for each sample.

Arguments: a folder, and the number of samples. It saves the 5%, 50% and 95% quantiles of the peak.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtri
from scipy.stats import qmc

NODES, STEPS, PULSE_STEPS, WELL = 200, 400, 40, 99  # The unknowns are at x = 0.5, 1, ..., 100.
DX, DT = 0.5, 0.25


def peak_at_well(diffusion, decay):
    """Each step solves (I - dt/2 A) m = u + dt/2 b for the mean m of the old and the new state."""
    from_left = DT / 2 * (diffusion / DX**2 + 1 / (2 * DX))
    from_right = DT / 2 * (diffusion / DX**2 - 1 / (2 * DX))
    diagonal = np.full(NODES, 1 + from_left + from_right + DT / 2 * decay)
    diagonal[-1] -= from_right  # The value beyond the outlet equals the last one.
    ones = np.ones(NODES - 1)
    factors = lapack.dgttrf(-from_left * ones, diagonal, -from_right * ones)[:5]
    u, peak = np.zeros(NODES), 0.0
    for step in range(STEPS):
        right_side = u.copy()
        if step < PULSE_STEPS:
            right_side[0] += from_left
        u = 2 * lapack.dgttrs(*factors, right_side)[0] - u
        peak = max(peak, u[WELL])
    return peak


# Both parameters are lognormal, with 95% of their values within a factor of 3 of the median.
scores = ndtri(qmc.Sobol(2, seed=0).random(int(sys.argv[2]))) / ndtri(0.975)
peaks = [peak_at_well(diffusion, decay) for diffusion, decay in [0.5, 0.01] * 3**scores]
np.save(Path(sys.argv[1]) / "quantiles.npy", np.quantile(peaks, [0.05, 0.5, 0.95]))
