"""Figures and animations. Importing any of these modules loads matplotlib."""
