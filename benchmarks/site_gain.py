"""A site's gain and pilots saved: 16x16, 0 dB, learned on even users and scored on odd ones.

Usage: python benchmarks/site_gain.py SITE [FACING]
"""

import sys
from typing import Any

from common import markdown, pilots_needed

import irs_torch

LADDER = (8, 16, 24, 32, 48, 64, 96)


def errors(site: irs_torch.Site, pilots: int, **settings: Any) -> dict[str, float]:
    """Mean NMSE in dB with plain LMMSE, and with the best estimator."""
    pattern = irs_torch.design("16x16", pilots, site=site.split()[0], snr_db=0, **settings)
    return {
        str(name): irs_torch.evaluate(pattern, site=site, estimator=name)["mean_nmse_db"].value
        for name in ("lmmse", None)
    }


def main(site: irs_torch.Site) -> None:
    random = {pilots: errors(site, pilots, method="random") for pilots in LADDER}
    cases: dict[str, dict[str, Any]] = {f"default, K={k}": {"pilots": k} for k in (8, 16, 32)}
    cases["1 bit, K=32"] = {"pilots": 32, "bits": 1}
    for weight in (0, 0.8):
        case: dict[str, Any] = {"pilots": 32, "objective": "site", "zone_weight": weight}
        cases[f"site objective, zone weight {weight}, K=32"] = case
    rows = [["random phases, K=32", *(x for e in random[32].values() for x in (f"{e:.2f}", 32))]]
    for name, case in cases.items():
        rows.append([name])
        for estimator, error in errors(site, **case).items():
            curve = [(pilots, found[estimator]) for pilots, found in random.items()]
            rows[-1] += [f"{error:.2f}", pilots_needed(curve, error)]
    markdown(["pattern", "LMMSE dB", "random needs", "best estimator dB", "random needs"], rows)


if __name__ == "__main__":
    main(irs_torch.load_site(sys.argv[1], facing=float(sys.argv[2]) if sys.argv[2:] else None))
