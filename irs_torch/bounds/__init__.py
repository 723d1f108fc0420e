"""Cramer-Rao bounds as batched, differentiable functions of W: the ``paper``'s two, built on the
Fisher ``density``; the ``conditional`` one of a given channel; its ``joint`` form over a link.
"""
