"""Several users, with NumPy alone: a published set-up, and the usual optimiser as a peer."""

import numpy as np

# Jiang, Cheng and Yu, "Learning to Reflect and to Beamform", Fig. 6a: the sum rate by settings.
PUBLISHED_LMMSE = {2: 3.01, 3: 3.08, 5: 3.36, 10: 3.70}
PUBLISHED_NETWORK = {2: 3.66, 3: 4.10, 5: 4.86, 10: 5.24}
PUBLISHED_PERFECT, PUBLISHED_RANDOM_PHASES = 5.45, 2.79
NOISE, POWER_DB = 10**-1.5 / 3, 5.0


def normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return np.asarray(rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2))


def cell(count: int, users: int, seed: int, rice: float = 10) -> tuple[np.ndarray, np.ndarray]:
    """Their channels (count, users, 8, 100), and the direct paths (count, users, 8)."""
    rng, (row, column) = np.random.default_rng(seed), np.divmod(np.arange(100), 10)
    base = np.array([100.0, -100, 0])
    places = rng.uniform([5, -35, -20], [35, 35, -20], (count, users, 3))

    def towards(place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        metres = np.linalg.norm(place, axis=-1, keepdims=True)
        turn = (place[..., 1:2] * column + place[..., 2:] * row) / metres
        return np.exp(1j * np.pi * turn), 10 * metres**-1.1

    def rician(sight: np.ndarray, *shape: int) -> np.ndarray:
        return np.asarray((np.sqrt(rice) * sight + normal(rng, *shape)) / np.sqrt(1 + rice))

    array = np.exp(-1j * np.pi * np.arange(8) / np.sqrt(2))[:, None]
    (to_base, base_gain), (to_users, user_gains) = towards(base), towards(places)
    first = base_gain * rician(array * to_base.conj(), count, 1, 8, 100)
    second = user_gains * rician(to_users, count, users, 100)
    metres = np.linalg.norm(places - base, axis=-1, keepdims=True)
    return first * second[:, :, None], 10**3.37 * metres**-1.835 * normal(rng, count, users, 8)


def rates(h: np.ndarray, d: np.ndarray, reflection: np.ndarray, F: np.ndarray) -> np.ndarray:
    """Each user's (count, users), in bit/s/Hz at unit noise."""
    received = abs((d + np.einsum("tumn,tn->tum", h, reflection)) @ F) ** 2
    own = np.einsum("tuu->tu", received)
    return np.asarray(np.log2(1 + own / (1 + received.sum(-1) - own)))


def _adjoint(x: np.ndarray) -> np.ndarray:
    return x.conj().swapaxes(-1, -2)


def _scaled(F: np.ndarray, power: float) -> np.ndarray:
    return np.asarray(F * np.sqrt(power) / np.linalg.norm(F, axis=(1, 2), keepdims=True))


def wmmse(g: np.ndarray, power: float, F: np.ndarray | None = None, rounds: int = 3) -> np.ndarray:
    """The precoder for channels (count, users, antennas), by weighted minimum mean square error.

    Shi, Razaviyayn, Luo and He, IEEE Trans. Signal Process. 59, 2011. Rescaling to the full power
    gives the multiplier in closed form. It starts from regularised zero-forcing.
    """
    users, antennas = g.shape[1:]
    if F is None:
        F = _scaled(
            _adjoint(np.linalg.solve(g @ _adjoint(g) + users / power * np.eye(users), g)), power
        )
    for _ in range(rounds):
        seen = g @ F
        own, total = np.einsum("tuu->tu", seen), 1 + (abs(seen) ** 2).sum(-1)
        receive, weight = own / total, total / (total - abs(own) ** 2)
        care = weight * abs(receive) ** 2
        ridge = care.sum(1)[:, None, None] / power * np.eye(antennas)
        inner = _adjoint(g) @ (care[..., None] * g) + ridge
        F = _scaled(np.linalg.solve(inner, _adjoint(g) * (weight * receive)[:, None]), power)
    return F


def _phase_steps(a: np.ndarray, b: np.ndarray, r: np.ndarray, steps: int = 5) -> np.ndarray:
    """Riemannian conjugate gradients on the sum rate; stream j reaches user k as b_kj + a_kj r."""
    others = 1 - np.eye(b.shape[1])
    a = a.reshape(len(a), -1, a.shape[-1])

    def rate(r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        seen = b + (a @ r[..., None]).reshape(b.shape)
        total, rest = (1 + (abs(seen) ** 2 * x).sum(-1, keepdims=True) for x in (1, others))
        return np.log(total / rest).sum((1, 2)), 2 * seen * (1 / total - others / rest)

    def tangent(x: np.ndarray) -> np.ndarray:
        return np.asarray(x - (x * r.conj()).real * r)

    def dot(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.asarray((x.conj() * y).real.sum(-1, keepdims=True))

    direction = old = np.zeros_like(r)
    length = np.full((len(r), 1), 0.5)
    for step in range(steps):
        value, slope = rate(r)
        gradient = tangent((slope.conj().reshape(len(r), 1, -1) @ a)[:, 0].conj())
        share = dot(gradient, gradient - tangent(old)) / (dot(old, old) + 1e-300) if step else 0
        direction, old = gradient + np.maximum(share, 0) * tangent(direction), gradient
        direction = np.where(dot(direction, gradient) > 0, direction, gradient)
        move = direction / (abs(direction).max(1, keepdims=True) + 1e-300)
        for _ in range(12):
            trial = np.exp(1j * np.angle(r + length * move))
            is_short = (rate(trial)[0] - value)[:, None] >= 0.1 * length * dot(move, gradient)
            if is_short.all():
                break
            length = np.where(is_short, length, length / 4)
        r, length = np.where(is_short, trial, r), np.minimum(2 * length, 2)
    return r


def alternate(
    h: np.ndarray, d: np.ndarray, power: float, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The reflection and the precoder, by WMMSE and conjugate gradients in turn.

    This is the alternating optimiser of Guo, Liang, Chen and Larsson, arXiv:1912.11999, from random
    phases. A set of users leaves the batch once a round adds under 1e-4 bit/s/Hz, or after 200.
    """
    r = np.exp(2j * np.pi * np.random.default_rng(seed).random((len(h), h.shape[-1])))
    F = wmmse(d + np.einsum("tumn,tn->tum", h, r), power)
    live, reached = np.arange(len(h)), np.zeros(len(h))
    for _ in range(200):
        H, D = h[live], d[live]
        r[live] = _phase_steps(F[live].swapaxes(1, 2)[:, None] @ H, D @ F[live], r[live])
        F[live] = wmmse(D + np.einsum("tumn,tn->tum", H, r[live]), power, F[live])
        before, reached[live] = reached[live], rates(H, D, r[live], F[live]).sum(1)
        if not len(live := live[reached[live] - before >= 1e-4]):
            break
    return r, F
