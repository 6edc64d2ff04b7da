"""Discretisation, stability and stepping. Nothing here prints or writes results."""
