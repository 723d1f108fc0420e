"""The default estimator against docs/reference/posterior.md: complex readings, a lambda/2 line.

The expected numbers are the page's formulas in dense NumPy. Only each hypothesis's angles, rung and
noise come from the package.
"""

from math import lgamma

import numpy as np
import pytest
import torch
from scipy.special import gammaln, logsumexp

import irs_torch
from irs_torch.config.keywords import settings_from
from irs_torch.estimators import inferred
from irs_torch.experiments.estimation import problem_of
from irs_torch.experiments.setup import set_up

N, SNR_DB = 8, 15.0
M = np.arange(N) - (N - 1) / 2
RUNGS = np.append(0, 10 ** (np.arange(-12, 97, 1.5) / 10))
CASES = [(0, 10, 1, 0), (1, 10, 2, 0), (2, 10, 1, 0.4), (3, 6, 1, 0.4), (4, 20, 2, 0.2)]


def u(psi):
    return np.exp(1j * np.pi * np.outer(M, psi))


def readings(seed, K, paths, scatter):
    rng = np.random.default_rng(seed)

    def normal(size):
        return (rng.normal(size=size) + 1j * rng.normal(size=size)) / np.sqrt(2)

    W = np.exp(2j * np.pi * rng.random((N, K)))
    gains = np.array([1, 0.6])[:paths] * np.exp(2j * np.pi * rng.random(paths))
    h = u(rng.uniform(-1, 1, paths)) @ gains + scatter * normal(N)
    return 1 + normal(1) + W.conj().T @ h + 10 ** (-SNR_DB / 20) * normal(K), W


def fitted(y, W, snr_db):
    known = problem_of(
        set_up(torch.tensor(W), settings_from({})), None, snr_db, torch.device("cpu")
    )[1]
    return inferred(known, torch.tensor(y))


def projected(y, W):
    """y and V in an orthonormal basis without the direct path; and the mean of V V^H's spectrum."""
    basis = np.linalg.svd(np.ones((len(y), 1)))[0][:, 1:]
    y, V = basis.T @ y, basis.T @ W.conj().T
    return y, V, np.sum(abs(V) ** 2) / min(V.shape)


def noise_integral(Q, n, s0):
    free = gammaln(n) - n * np.log(Q) - np.log(30)
    if s0 is None:
        return free
    held = (
        gammaln(n + 256) - lgamma(256) + 256 * np.log(256 * s0) - (n + 256) * np.log(Q + 256 * s0)
    )
    return np.logaddexp(held, free + np.log(0.01))


def hypothesis(y, W, s0, psi, rung, s):
    """Its log joint density, its mean channel, and the gradient of the angles' cost."""
    (y, V, mean), L = projected(y, W), len(psi)
    rho, v = RUNGS[rung] / mean, np.sum(abs(y) ** 2) / max(L, 1) / np.sum(abs(V) ** 2)
    inverse, A = np.linalg.inv(np.eye(len(y)) + rho * V @ V.conj().T), V @ u(psi)
    gram = np.linalg.inv(A.conj().T @ inverse @ A + s / v * np.eye(L))
    g = gram @ A.conj().T @ inverse @ y
    r, B = y - A @ g, V @ (1j * np.pi * M[:, None] * u(psi)) * g
    cross = A.conj().T @ inverse @ B
    F = (B.conj().T @ inverse @ B - cross.conj().T @ gram @ cross).real
    P, m = np.linalg.inv(np.eye(L) + 2 * F / (s * N**2)), s / v * gram.diagonal().real
    c = np.sum(1 - m) + np.sum(1 - P.diagonal()) / 2
    density = noise_integral((r.conj() @ inverse @ r).real, len(y) - c, s0) - len(y) * np.log(np.pi)
    logs = [np.linalg.slogdet(x)[1] for x in (inverse, s / v * gram, P)]
    share = min(1, rho * s * np.sum(abs(V) ** 2) / np.sum(abs(y) ** 2))
    of_rung = 0.2 * share**0.2 * np.log(10**0.15) if s0 else 1 / 73
    prior = 5 / 6 * of_rung if rung else 1 / 6
    density += logs[0] + logs[1] + logs[2] / 2 - c * np.log(s) + np.log(prior)
    density += np.sum(np.log(2 * np.sqrt(2 * np.pi) / N) + m - 3 * np.log1p(m + abs(g) ** 2 / v))
    pull = (B.conj().T @ inverse @ r).real / np.sqrt(s * F.diagonal())
    return density, u(psi) @ g + rho * V.conj().T @ inverse @ r, pull


@pytest.mark.parametrize("snr_db", [SNR_DB, None])
@pytest.mark.parametrize("case", CASES)
def test_the_page_gives_the_posterior(case, snr_db):
    y, W = readings(*case)
    found, s0 = fitted(y, W, snr_db), snr_db and 10 ** (-snr_db / 10)
    mixture, scale = found.mixture, float(found.scale)

    def expected(beam):
        for paths, strengths, (rung, noise) in zip(*(x[0].numpy() for x in beam[1:4]), strict=True):
            yield hypothesis(y, W, s0, paths[strengths > 0, 0], int(rung), noise * scale**2)

    best = mixture.kept.best(3)
    solved = mixture.fits[0].solved(best.mapped(lambda x: x[0]), 0)
    theirs = solved.log_joint.gather(1, best.state[0, :, :1].long())[:, 0].numpy()
    densities, _, pulls = zip(*expected(best), strict=True)
    assert theirs - (len(y) - 1) * np.log(np.pi * scale**2) == pytest.approx(densities, abs=0.02)
    # In standard deviations of an angle.
    assert abs(pulls[0]).max() < 0.1

    means = np.array([x[1] for x in expected(mixture.quantiles.beam)])
    channel = irs_torch.estimate(y, W, snr_db=snr_db).channel.numpy()
    assert abs(np.vstack([means.mean(0), means]) - channel).max(1).min() < 1e-8


@pytest.mark.parametrize("snr_db", [SNR_DB, None])
def test_the_evidence_of_a_clean_path_is_its_integral(snr_db):
    """Expected: the exact density, summed over grids of angle, noise and the gain's power."""
    y, W = readings(0, 12, 1, 0)
    found, (z, V, _) = fitted(y, W, snr_db), projected(y, W)
    atoms = V @ u(np.linspace(-1, 1, 2000, endpoint=False))
    energy, along = (
        x[:, None, None] for x in (np.sum(abs(atoms) ** 2, 0), abs(z.conj() @ atoms) ** 2)
    )
    s, total = np.exp(np.arange(-7, 0, 0.05))[:, None], np.sum(abs(z) ** 2)
    powers = np.exp(np.arange(-4, 6, 0.25))
    v = powers * total / np.sum(abs(V) ** 2)
    logs = (
        -len(z) * np.log(np.pi * s)
        - np.log1p(v * energy / s)
        - (total - along / (s / v + energy)) / s
    )
    of_noise = np.log(1 / 30)
    if snr_db:
        ratio = 256 * 10 ** (-snr_db / 10) / s
        of_noise = np.logaddexp(256 * np.log(ratio) - ratio - lgamma(256), np.log(0.01 / 30))
    logs = logs + of_noise - 2 * np.log(powers) - 1 / powers + np.log(0.05 * 0.25 / 2000)
    expected = logsumexp(logs) + np.log(2 / 6)

    kept = found.mixture.kept
    one = kept.only(kept.orders == 1).best().mapped(lambda x: x[0])
    joint = found.mixture.fits[0].solved(one, 0).log_joint[0, 0] - len(z) * np.log(
        np.pi * float(found.scale) ** 2
    )
    assert float(joint) == pytest.approx(expected, abs=0.2)
