"""PGM, Adam and the losses as parts of a user's own loop, for one pattern or a batch."""

import copy
import csv
from pathlib import Path

import pytest
import torch
from lightning.pytorch import LightningModule, Trainer

import irs_torch
from irs_torch import ChannelLoss, HybridLoss, InputError, PhasePattern, baseline, design
from irs_torch.optim import PGM
from irs_torch.physics.phases import random_phases
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.sector import sector_for
from irs_torch.utils.tensors import phasor, stream

OPTIMIZERS = {"pgm": PGM, "adam": lambda x: torch.optim.Adam(x.parameters(), lr=0.3, eps=1e-16)}


def looped(pattern, optimizer, loss, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        loss(pattern()).sum().backward()
        optimizer.step()
    return pattern().detach()


@pytest.mark.parametrize(
    "case",
    [{}, {"angles": (-0.25, 0.25)}, {"elements": "8x8"}, {"beta": 0.6, "step_size": 0.4}],
)
def test_pgm_in_a_plain_loop_is_the_designs(case):
    made, beta = design(method="pgm", max_steps=200, **case), case.get("beta", 1)
    pattern = PhasePattern.from_matrix(baseline("random", made.surface), beta=beta)
    loss = HybridLoss(made.surface, angles=case.get("angles"))
    W = looped(pattern, PGM(pattern, case.get("step_size", 1)), loss, made.steps)
    assert (W - made.W).abs().max() < 1e-10
    assert torch.allclose(beta**0.5 * phasor(pattern.phases), W, atol=1e-14)


class Plain(LightningModule):
    def __init__(self, name):
        super().__init__()
        self.pattern, self.name = PhasePattern.from_matrix(baseline("random")), name
        self.loss = HybridLoss(32)

    def training_step(self, batch, index):
        return self.loss(self.pattern())

    def configure_optimizers(self):
        return OPTIMIZERS[self.name](self.pattern)


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_they_swap_in_one_line_under_a_plain_trainer(name):
    module, alone = Plain(name), Plain(name)
    Trainer(accelerator="cpu", max_epochs=1, barebones=True).fit(module, range(12))
    expected = looped(alone.pattern, alone.configure_optimizers(), alone.loss, 12)
    assert torch.allclose(module.pattern(), expected, atol=1e-12)
    assert module.loss(expected) < 0.92 * module.loss(baseline("random"))


def test_a_pattern_under_pgm_is_still_an_ordinary_module():
    pattern, loss = PhasePattern.from_matrix(baseline("random")), HybridLoss(32)
    plain, optimizer = copy.deepcopy(pattern), PGM(pattern)
    for x in (pattern, plain):
        # Gradients add up over several calls.
        (loss(x()) + loss(x.W)).backward()
    assert torch.allclose(pattern.phases.grad, plain.phases.grad, atol=1e-20)
    looped(pattern, optimizer, loss, 2)
    pattern().detach().zero_()
    assert torch.allclose(pattern(), phasor(pattern.phases))
    pattern.load_state_dict(plain.state_dict())
    assert torch.equal(pattern(), plain())
    assert looped(pattern.float(), optimizer, loss.float(), 2).dtype == torch.complex64
    with pytest.raises(InputError, match="give the PhasePattern"):
        PGM(pattern.parameters())


def crb():
    surface = irs_torch.Surface(1, 8)
    return irs_torch.CramerRaoLoss(lambda W, x: surface.response(x) @ W.conj(), [[0.1], [0.4]])


LOSSES = {
    "hybrid": lambda: HybridLoss(8),
    "hybrid by FFT": lambda: HybridLoss("2x4"),
    "channel": lambda: ChannelLoss(8, paths=1),
    "power": lambda: irs_torch.design_loss(8, 6, receiver="power", paths=1, groups="1x2"),
    "any model": crb,
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_is_a_module_with_one_value_a_pattern(name, generator):
    loss, W = LOSSES[name](), PhasePattern(8, 6, count=3, generator=generator)()
    values = loss(W)
    assert W.shape == (3, 8, 6) and isinstance(loss, torch.nn.Module) and not loss.state_dict()
    assert torch.allclose(values, torch.stack([loss(x) for x in W]), rtol=1e-12)
    single = loss.to(torch.float32)(W.to(torch.complex64))
    assert single.dtype == torch.float32 and torch.allclose(single, values.float(), rtol=1e-3)


@pytest.mark.parametrize("name", ["hybrid", "hybrid by FFT", "channel"])
def test_a_losss_tables_follow_it_to_a_device(name):
    W = torch.ones(8, 6, dtype=torch.complex128, device="meta")
    assert LOSSES[name]().to("meta")(W).is_meta


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_batch_moves_as_its_patterns_would_alone(name, generator):
    batch, loss = PhasePattern(16, 4, count=3, generator=generator), HybridLoss(16)
    each = [PhasePattern.from_matrix(W) for W in batch()]
    alone = torch.stack([looped(x, OPTIMIZERS[name](x), loss, 20) for x in each])
    assert torch.allclose(looped(batch, OPTIMIZERS[name](batch), loss, 20), alone, atol=1e-9)


@pytest.mark.parametrize("method", ["pgm", "adam"])
@pytest.mark.parametrize("case", [{}, {"groups": "1x2", "tolerance": 1e-6}])
def test_each_restart_stops_by_its_own_rule(method, case):
    together = design(16, 4, method=method, restarts=6, **case)
    starts = [baseline("random", 16, 4) if not case else "random"]
    starts += list(phasor(random_phases(16, 4, stream(0, "restarts"), (5,))))
    alone = [design(16, 4, method=method, init=x, **case) for x in starts]
    assert len({x.steps for x in alone}) > 1
    histories = sorted((x[0] for x in together.starts), key=lambda x: float(x[0]))
    for own, x in zip(histories, sorted(alone, key=lambda x: float(x.history[0])), strict=True):
        assert own.shape == x.history.shape and torch.allclose(own, x.history, rtol=1e-9)
    (same,) = (x for x in alone if abs(x.history[0] / together.history[0] - 1) < 1e-9)
    assert torch.allclose(together.W, same.W, atol=1e-9) and together.stop == same.stop
    assert together.history[-1] <= min(x.history[-1] for x in alone) * (1 + 1e-12)


def test_adams_default_needs_under_half_the_steps_of_a_tenth_in_a_sector():
    case = {"method": "adam", "angles": (-0.25, 0.25), "seed": 3}
    slow = design(learning_rate=0.1, max_steps=240, **case)
    assert design(max_steps=110, **case).history[-1] < slow.history[-1]


def test_restarts_give_each_methods_median_and_range(run):
    text = run(
        "design --elements 8 --pilots 5 --paths 1 --restarts 3 --max-steps 9 --trials 4 --out o"
    )
    assert text.index("median") < text.index("mean")
    assert Path("o/convergence.pdf").read_bytes().startswith(b"%PDF")
    rows = list(csv.DictReader(Path("o/convergence.csv").read_text().splitlines()))
    kinds = {(x["pattern"], x["objective"], x["axis"], x["starts"]) for x in rows}
    methods = [("pgm", "hybrid"), ("adam", "hybrid"), ("lbfgs", "channel")]
    assert kinds == {(*x, axis, "3") for x in methods for axis in ("steps", "seconds")}
    assert all(
        float(x["lowest_db"]) <= float(x["median_db"]) <= float(x["highest_db"]) for x in rows
    )
    last = [x for x in rows if (x["pattern"], x["axis"]) == ("pgm", "steps")][-1]
    best = irs_torch.load("o/pgm.pt").history[-1]
    assert float(last["lowest_db"]) == pytest.approx(10 * best.log10().item(), abs=1e-4)


def test_a_long_line_is_interpolated_exactly(generator):
    surface = irs_torch.Surface(1, 1500)
    waves, V = Waves(surface, sector_for(surface)), baseline("random", 1500, 3).T
    angles = 4 * torch.rand(50, 1, generator=generator).double() - 2
    angles[:3, 0] = torch.tensor([0, 1, -1])
    expected = waves.stacked(angles, centred=True) @ V.T
    assert (
        (waves.through(V)(angles) - expected).abs() < 1e-10 * expected.abs().amax((0, 2), True)
    ).all()
