"""Paths from amplitudes. ``paths`` is the estimator. It runs ``search``, which adds one path at a
time: ``scan`` ranks places on a grid, and ``fit`` refines them and gives their evidence.
"""
