"""Formulas: text becomes a checked graph, which can be evaluated and differentiated."""
