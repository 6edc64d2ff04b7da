"""Fluxes, limiters and time integrators: mathematics only."""
