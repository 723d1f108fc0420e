"""Cramer-Rao bounds as batched, differentiable functions of W."""
