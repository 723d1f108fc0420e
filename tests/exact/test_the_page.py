"""The default estimator against docs/reference/posterior.md: complex readings, a lambda/2 line.

The expected numbers are the page's formulas in dense NumPy, written without reading the package's
source. Only each hypothesis's fitted parameters come from the package. The NumPy takes q_k = 1 (no
outliers), which leaves small gaps. The tolerances are about twice the largest gaps measured.
"""

from math import lgamma

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch.estimators import build
from irs_torch.tasks.estimate import knowledge_of
from irs_torch.tasks.setup import set_up

N, SNR_DB = 8, 15.0
M = np.arange(N)
CASES = [(0, 10, 1, 0, 0), (1, 10, 2, 0, 0), (2, 10, 1, 0.4, 0), (3, 10, 2, 0.4, 0)]
CASES += [(4, 20, 2, 0, 0.2)]  # Drift needs 14 pilots.


def u(psi):
    return np.exp(1j * np.pi * np.outer(M, psi))


def stack(x):
    return np.concatenate([x.real, x.imag])


def circular(factor):
    """The real covariance of `factor` times white circular weights."""
    c = factor @ factor.conj().T
    return np.block([[c.real, -c.imag], [c.imag, c.real]]) / 2


def cosines(length, count):
    i = np.arange(1, count + 1)
    return i, np.cos(np.pi * np.outer(np.arange(length) + 0.5, i) / length)


def hypothesis(y, W, stated, psi, g, anchors, variances, noise, z0):
    """One hypothesis's log evidence, and its mean (h, d) in the units of y."""
    K, L = len(y), len(g)
    o = np.sort(y.real)[(K - 1) // 2] + 1j * np.sort(y.imag)[(K - 1) // 2]
    s = y.std()
    y = (y - o) / s
    v = W.conj().mean(axis=1)
    V = W.conj().T - v

    # The unknowns are (h', d', drift), and the field is `read` times them.
    read = np.hstack([V, np.ones((K, 1)), np.eye(K)])
    in_h, in_d, in_drift = np.split(np.eye(N + 1 + K), [N, N + 1], axis=1)
    rows = np.block([[read.real, -read.imag], [read.imag, read.real]])

    grid = np.mean(abs(V @ u(np.arange(4 * N) / (2 * N) - 1)) ** 2, axis=0)
    A0 = max(grid.mean(), np.percentile(grid, 95) / 3)
    A = np.maximum(np.mean(abs(V @ u(psi)) ** 2, axis=0), 0.001 * A0)
    power, r = abs(g) ** 2 * A, 0.3 * 2 / N
    P = power.max(initial=0)
    moves = stack(in_h @ (1j * np.pi * (M[:, None] - (N - 1) / 2) * u(psi) * g))
    prior_mean = moves @ ((anchors - psi + 1) % 2 - 1)
    prior = circular(in_h @ u(psi) * np.sqrt(np.where(power == P, 10, 0.2) * P / A))
    prior += r**2 * moves @ moves.T + circular(in_d) * 100 * np.mean(abs(y) ** 2)
    log_prior = L * np.log(np.sqrt(2 * np.pi) * r / 2) + lgamma(L) + np.log(10) - 1 if L else 0
    log_prior += 2 * np.log(np.minimum(1, A / (0.4 * A0))).sum()

    h0 = u(psi) @ g
    i, waves = cosines(N, min(6, N - 1))
    smooth = in_h @ (h0[:, None] * waves / (1 + i**2 / 4))
    i, waves = cosines(K, min(32, (K - 8) // 6))
    drift = in_drift @ ((z0 + o / s)[:, None] * waves / i)
    parts = []
    for shape, variance in zip([in_h, in_h, in_h, smooth, drift], variances, strict=True):
        unscaled = np.sum(abs(read @ shape) ** 2) / K
        parts.append(circular(shape) * (variance / unscaled if unscaled else 0))
    prior += sum(parts)

    S = rows @ prior @ rows.T + noise / 2 * np.eye(2 * K)
    inverse, residual = np.linalg.inv(S), stack(y) - rows @ prior_mean
    alpha = inverse @ residual
    gamma = [np.trace(inverse @ rows @ part @ rows.T) for part in parts]
    gamma_0 = 0 if stated and not variances[:4].any() else np.trace(inverse) * noise / 2
    occam = -np.log1p(4 * np.array([sum(gamma[:4]), gamma[4], gamma_0])).sum() / 2
    fit = -(residual @ alpha + np.linalg.slogdet(S)[1] + 2 * K * np.log(2 * np.pi)) / 2
    mean = np.array([1, 1j]) @ (prior_mean + prior @ rows.T @ alpha).reshape(2, -1)
    h = s * mean[:N]
    return fit + log_prior + occam, np.append(h, s * mean[N] + o - v @ h)


def weights_of(evidence, scatter, stated):
    weights = np.where(scatter & (not stated), 3, 1) * np.exp(0.6 * (evidence - evidence.max()))
    weights[np.argsort(-evidence)[24:]] = 0
    weights[weights < 0.002 * weights.max()] = 0
    return weights / weights.sum()


def readings(seed, K, paths, scatter, drift):
    rng = np.random.default_rng(seed)

    def normal(size):
        return (rng.normal(size=size) + 1j * rng.normal(size=size)) / np.sqrt(2)

    W = np.exp(2j * np.pi * rng.random((N, K)))
    gains = np.array([1, 0.6])[:paths] * np.exp(2j * np.pi * rng.random(paths))
    h = u(rng.uniform(-1, 1, paths)) @ gains + scatter * normal(N)
    field = (1 + normal(1) + W.conj().T @ h) * np.exp(1j * drift * np.linspace(-1, 1, K))
    return field + 10 ** (-SNR_DB / 20) * normal(K), W


@pytest.mark.parametrize("snr_db", [SNR_DB, None])
@pytest.mark.parametrize(("seed", "K", "paths", "scatter", "drift"), CASES)
def test_the_page_gives_the_posterior(seed, K, paths, scatter, drift, snr_db):
    y, W = readings(seed, K, paths, scatter, drift)
    name, known = knowledge_of(set_up(torch.tensor(W), {}), None, snr_db, torch.device("cpu"))
    fitted = build(name, known).fitted(torch.tensor(y)[None])
    state, stated = fitted.state, snr_db is not None
    used, scattered = (state.gains != 0).numpy(), state.variances[:, :4].numpy().any(axis=1)
    results = []
    for i, slots in enumerate(used):
        of_paths = (state.places[i, :, 0], state.gains[i], state.anchors[i, :, 0])
        rest = state.variances[i].numpy(), state.noise[i].item(), state.field[i].numpy()
        results.append(hypothesis(y, W, stated, *(x.numpy()[slots] for x in of_paths), *rest))
    evidence, means = map(np.array, zip(*results, strict=True))
    weights = weights_of(evidence, scattered, stated)
    of_evidence, of_mean, of_mixture = (3e-2, 8e-4, 1e-4) if scatter else (4e-5, 2e-7, 1e-6)

    matter = evidence > evidence.max() - 10
    assert fitted.evidence.numpy()[matter] == pytest.approx(evidence[matter], abs=of_evidence)

    kept = fitted.mixture.weights[0] > 0
    index, theirs = fitted.mixture.index[0, kept].numpy(), fitted.mixture.weights[0, kept].numpy()
    assert theirs == pytest.approx(weights[index], abs=of_mixture)

    h, d = fitted.mixture.means_and_draws(1, torch.Generator().manual_seed(0))[0]
    their_means = np.column_stack([h[0, kept].numpy(), d[0, kept].numpy()])
    assert their_means == pytest.approx(means[index], abs=of_mean)
    assert theirs @ their_means == pytest.approx(weights @ means, abs=of_mixture)

    channel = irs_torch.estimate(torch.tensor(y), torch.tensor(W), snr_db=snr_db).channel
    allowed = np.vstack([weights @ means, means[weights > 0]])[:, :N]
    assert abs(allowed - channel.numpy()).max(axis=1).min() < of_mixture
