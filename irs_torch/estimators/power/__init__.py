"""Paths from amplitudes. ``paths`` is the estimator. It runs ``search``, which adds one path at a
time from a grid; ``fit`` refines the paths and gives their evidence.
"""
