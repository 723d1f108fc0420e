"""Estimators for complex readings (docs/reference/posterior.md).

modes, fit, projection   the likelihood of a set of paths and scatter, and its evidence
scan, paths              the search for such sets; the estimators ml, omp and nomp
gaussian, inference      the posterior under one hypothesis, and under all
faults, posterior        outliers and drift; the default estimator
linear                   least squares and LMMSE
"""
