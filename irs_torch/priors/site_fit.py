"""Learn a SiteModel from a site's users: C = sum_paths power u u^H for each zone, smoothed.

The smoothing minimises tr(C^-1 R) + log det C for the covariance R of held-out users, which is
their negative log-likelihood (docs/reference/designs.md).
"""

import itertools
import math

import torch
from torch import Tensor

from irs_torch.core import limits
from irs_torch.core.errors import whole
from irs_torch.model.surface import Surface
from irs_torch.model.tensors import REAL, linear_snr, power
from irs_torch.priors.site_model import SiteModel, lag_sum
from irs_torch.priors.site_paths import BASE_STATION, Site

# Candidates for the angular spread given to each path, in beamwidths.
_SPREADS = (0.0, 0.1, 0.2, 0.4, 0.8)
# Candidates for the power moved from where paths were seen to everywhere, in users' worth. It is
# never less than one: a few users that agree by chance would pass any validation.
_UNSEEN_USERS = (1, 4)
_FOLDS, _ZONES, _USERS_PER_ZONE = 4, 24, 6


def fit_site(site: Site, surface: Surface, snr_db: float) -> SiteModel:
    """Group the users by direction and give each zone a smoothed covariance.

    Paths add in power: a tracer's phases depend on millimetres that no site plan holds.
    """
    whole("elements, with a site,", surface.elements, 2, limits.COVARIANCE_ELEMENTS)
    angles = site.angles(surface)
    powers = power(site.amplitudes())
    users = len(site.users)
    is_base = site.owner == BASE_STATION
    base = lag_sum(surface, angles[is_base], powers[is_base])
    owner, angles, powers = site.owner[~is_base], angles[~is_base], powers[~is_base]

    def group_sums(groups: Tensor) -> tuple[Tensor, Tensor]:
        counts = groups.bincount()
        member = (groups[owner] == g for g in range(len(counts)))
        return torch.stack([base * lag_sum(surface, angles[m], powers[m]) for m in member]), counts

    if users > 1:
        spread, share = _validate(surface, *group_sums(torch.arange(users) % _FOLDS), snr_db)
    else:
        spread, share = _SPREADS[-1], 0.5
    strongest = powers.new_zeros(users).scatter_reduce(0, owner, powers, "amax")
    leads = powers == strongest[owner]
    position = angles.new_zeros(users, surface.dims).index_put((owner[leads],), angles[leads])
    count = max(1, min(_ZONES, users // _USERS_PER_ZONE))
    sums, counts = group_sums(_zones(position * position.new_tensor(surface.sizes), count))
    # A zone has seen only a few users, so it borrows one user's worth from the whole site.
    lags = (sums + sums.sum(0) / users) / (counts[:, None, None] + 1)
    weights = (counts + 1).to(REAL)
    return SiteModel(weights / weights.sum(), _smooth(surface, lags, spread, share))


def _smooth(surface: Surface, lags: Tensor, spread: float, share: float) -> Tensor:
    """A Gaussian blur over angle, which tapers the lags, and a floor at every angle."""
    down, across = (torch.arange(1 - n, n, dtype=REAL) / n for n in (surface.rows, surface.columns))
    distance = down[:, None] ** 2 + across**2
    taper = torch.exp(-2 * (math.pi * spread) ** 2 * distance)
    return lags * torch.where(distance == 0, 1.0, (1 - share) * taper)


def _real_form(lags: Tensor) -> Tensor:
    """Q^H C Q for Q = (I + jJ) / sqrt(2), with J the reversal. It is real, as J C J = conj(C)."""
    C = SiteModel(torch.ones(1, dtype=REAL), lags[None]).covariance()
    return C.real - C.imag.flip(1)


def _validate(surface: Surface, sums: Tensor, counts: Tensor, snr_db: float) -> tuple[float, float]:
    """The smoothing under which each fold of users is likeliest, given the other folds."""
    # No pattern measures a direction with less noise than one beam aimed at it.
    noise = max(1e-9, 1 / (surface.elements * linear_snr(snr_db)))
    identity = torch.eye(surface.elements, dtype=REAL)
    shares = [unseen / (unseen + int(counts.sum())) for unseen in _UNSEEN_USERS]
    scores = dict.fromkeys(itertools.product(_SPREADS, shares), 0.0)
    for held, count in zip(sums, counts, strict=True):
        rest = (sums.sum(0) - held) / (counts.sum() - count)
        target = _real_form(held) + count * noise * identity
        for key in scores:
            C = _real_form(_smooth(surface, rest, *key)) + noise * identity
            factor = torch.linalg.cholesky(C)
            scores[key] += float(
                (torch.cholesky_inverse(factor) * target).sum()
                + 2 * count * factor.diagonal().log().sum()
            )
    return min(scores, key=lambda key: scores[key])


def _zones(position: Tensor, count: int) -> Tensor:
    """Halve the most spread-out zone along its longer side until there are ``count``."""
    zone = torch.zeros(len(position), dtype=torch.int64)
    for new in range(1, count):
        members = [position[zone == z] for z in range(new)]
        scatter = torch.stack([(p - p.mean(0)).square().sum(0) for p in members])
        if scatter.max() < 1e-12:
            break
        widest, axis = divmod(int(scatter.argmax()), position.shape[1])
        zone[(zone == widest) & (position[:, axis] > members[widest][:, axis].mean())] = new
    return zone
