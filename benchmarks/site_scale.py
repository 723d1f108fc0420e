"""The design command on a 32x32 surface as a site's users grow to 2,800, by jittered copies.

Usage: python benchmarks/site_scale.py SITE [FACING]
"""

import sys
import tempfile
from pathlib import Path

import torch
from common import markdown, measure

import irs_torch


def enlarged(site: irs_torch.Site, users: int) -> irs_torch.Site:
    generator = torch.Generator().manual_seed(0)
    sources = [-1, *(user % len(site.users) for user in range(users))]
    picks = [(site.owner == source).nonzero()[:, 0] for source in sources]
    owner = torch.cat([torch.full_like(pick, user) for user, pick in enumerate(picks, -1)])
    paths = torch.cat(picks)
    jitter = torch.randn(2, len(paths), generator=generator)
    azimuth, elevation = site.azimuth_deg[paths] + jitter[0], site.elevation_deg[paths] + jitter[1]
    names = tuple(map(str, range(users)))
    return irs_torch.Site.from_paths(names, owner, site.gain[paths], azimuth, elevation)


def main(site: irs_torch.Site) -> None:
    rows = []
    for users in (280, 2800):
        with tempfile.TemporaryDirectory() as out:
            irs_torch.save_site(enlarged(site, users), path := Path(out, "site.csv"))
            flags = ["--elements", "32x32", "--pilots", "32", "--snr-db", "0", "--site", str(path)]
            seconds, memory, _ = measure("-m", "irs_torch", "design", *flags, "--out", out)
        rows.append([users, f"{seconds:.0f}", f"{memory:.0f}"])
    markdown(["users", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    main(irs_torch.load_site(sys.argv[1], facing=float(sys.argv[2]) if sys.argv[2:] else None))
