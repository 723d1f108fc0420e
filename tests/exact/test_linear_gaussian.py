"""The linear Gaussian model, in both of its forms, against one dense joint Gaussian."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from irs_torch.estimators.amplitudes.gaussian import FunctionSpace, Scatter, WeightSpace


def fitted(form, case):
    """All that the model says of one case, as arrays."""
    F, spectra, theta, A, e, D, y = (
        torch.tensor(getattr(case, name)) for name in ("F", "spectra", "theta", "A", "e", "D", "y")
    )
    kind = {"function": FunctionSpace, "weight": WeightSpace}[form]
    model = kind(Scatter(F, spectra), theta[None], A[None], e[None], D[None])
    solved, marginals = model.solve(y[None]), model.marginals()
    found = {
        "log_determinant": model.log_determinant,
        "alpha": solved.alpha,
        "weights": solved.weights,
        "modes": solved.modes,
        "rows": model.observe(solved.weights, solved.modes),
        "precision": marginals.precision,
        "tangential": marginals.tangential,
        "features": marginals.features,
        "kinds": marginals.kinds,
    }
    return SimpleNamespace(**{name: x[0].numpy() for name, x in found.items()})


@pytest.fixture(params=["function", "weight"])
def form(request):
    return request.param


@pytest.fixture(params=[(5, 6), (14, 3), (6, 0)], ids=["few rows", "many rows", "no scatter"])
def case(request):
    """A model, and its joint Gaussian over the real unknowns (w, Re x_1, Im x_1, Re x_2, ...).

    Here each kind of scatter x_k has unknowns of its own, and the power theta_k in the rows.
    """
    (rows, modes), rng = request.param, np.random.default_rng(0)
    F, A = rng.normal(size=(rows, modes, 2)) @ [1, 1j], rng.normal(size=(4, rows, 2)) @ [1, 1j]
    spectra, theta = rng.uniform(0.1, 2, (3, modes)), np.array([0.7, 0.2, 1.5])
    e, D = np.exp(2j * np.pi * rng.random(rows)), rng.uniform(0.05, 0.5, rows)
    y = 2 * rng.normal(size=(2, rows))
    powers = [np.trace(F @ np.diag(s) @ F.conj().T).real / rows for s in spectra]
    halves = [np.tile(t * s / p / 2, 2) for t, s, p in zip(theta, spectra, powers, strict=True)]
    prior = np.diag(np.concatenate([np.ones(4), *halves]))
    turned = e.conj()[:, None] * np.hstack([A.T, *[F, 1j * F] * 3])
    H, across = turned.real, turned.imag
    S = H @ prior @ H.T + np.diag(D)
    gain = prior @ H.T @ np.linalg.inv(S)
    model = {"F": F, "spectra": spectra, "theta": theta, "A": A, "e": e, "D": D, "y": y}
    return SimpleNamespace(**model, prior=prior, H=H, across=across, S=S, gain=gain)


def test_the_evidence_is_the_gaussian_density_of_the_rows(form, case):
    """Expected: NumPy's determinant and SciPy's normal density, of S = H P H^T + D."""
    found = fitted(form, case)
    distance = (found.alpha * case.y).sum(1)
    evidence = -(distance + found.log_determinant + len(case.S) * np.log(2 * np.pi)) / 2
    assert_allclose(found.log_determinant, np.linalg.slogdet(case.S)[1], atol=1e-9)
    assert_allclose(evidence, multivariate_normal(cov=case.S).logpdf(case.y), rtol=1e-9)


def test_the_means_are_those_of_the_joint_gaussian(form, case):
    """Expected: P H^T S^-1 y, with the kinds of scatter summed."""
    found, mean = fitted(form, case), case.y @ case.gain.T
    parts = mean[:, 4:].reshape(2, 3, 2, case.F.shape[1]).sum(1)
    assert_allclose(found.alpha, np.linalg.solve(case.S, case.y.T).T, atol=1e-9)
    assert_allclose(found.weights, mean[:, :4], atol=1e-9)
    assert_allclose(found.modes, parts[:, 0] + 1j * parts[:, 1], atol=1e-9)
    assert_allclose(found.rows, mean @ case.H.T, atol=1e-9)


def test_the_marginals_are_those_of_the_joint_gaussian(form, case):
    """Expected: P - K H P. An unknown is determined by 1 - posterior / prior variance (MacKay)."""
    found, posterior = fitted(form, case), case.prior - case.gain @ case.H @ case.prior
    determined = 1 - np.diag(posterior) / np.diag(case.prior)
    assert_allclose(found.precision, np.diag(np.linalg.inv(case.S)), atol=1e-9)
    assert_allclose(found.tangential, np.diag(case.across @ posterior @ case.across.T), atol=1e-9)
    assert_allclose(found.features, determined[:4], atol=1e-9)
    assert_allclose(found.kinds, [x.sum() for x in np.split(determined[4:], 3)], atol=1e-9)
