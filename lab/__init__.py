"""Simulated fleets, the sweep that helps to choose a tolerance, and the paper's experiments."""
