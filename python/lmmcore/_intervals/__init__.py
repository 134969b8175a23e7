"""Intervals for parameters and predictions, simulation, the bootstrap, and influence."""
