"""Cramer-Rao bounds, as batched and differentiable functions of W: the paper's Bayesian and
hybrid bounds, and the conditional one, alone or over shared axes.
"""
