"""Learn each element's own gain and phase from captures of users at many positions."""

import argparse

import torch

from irs_torch.cli import captures
from irs_torch.estimators.trust import TRUSTED
from irs_torch.experiments.calibration import calibrate_in
from irs_torch.io.export import writer_for
from irs_torch.io.files import check_writable, write
from irs_torch.utils import terminal
from irs_torch.utils.terminal import ProgressLine
from irs_torch.utils.threads import threads_for


def run(args: argparse.Namespace) -> None:
    out = args.out or args.measurements.parent / f"{args.measurements.stem}_calibration.npz"
    to_bytes = writer_for(out, is_calibration=True)
    check_writable(out)
    setup, y = captures.read_pair(args)[:2]
    with ProgressLine() as progress, torch.no_grad(), threads_for(setup.pattern.W.numel()):
        found = calibrate_in(setup, y, progress)
    factors = found.factors.cpu()
    write(out, to_bytes({"calibration": factors.numpy()}), overwrite=args.force)
    turned = factors * factors.sum().sgn().conj()
    print(
        f"{setup.world.surface} elements, from {found.captures} of {len(y)} captures: "
        f"phases off by {turned.angle().rad2deg().square().mean().sqrt():.1f} degrees RMS, "
        f"gains by {(20 * factors.abs().log10()).std():.2f} dB"
    )
    title = f"{len(found.after.log_false_alarms)} held-out captures, {args.paths or 1} path(s)"
    rows = [[title, "explained %", "trusted %"]]
    for name, fit in (("without calibration", found.before), ("with it", found.after)):
        trusted = (fit.log_false_alarms < TRUSTED).double().mean()
        rows.append([name, f"{100 * fit.explained.mean():.1f}", f"{100 * trusted:.0f}"])
    print(terminal.table(rows))
    print(f"Saved in {out}; give it to design or estimate as --calibration")
