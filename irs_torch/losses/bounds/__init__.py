"""Cramer-Rao bounds, as batched and differentiable functions of W."""
