"""Train a pattern and a network that estimates the channel, together, and score them.

Usage: python train/both_ends.py [SEED]
"""

import sys

import torch
from lightning.pytorch import LightningModule, Trainer, seed_everything
from torch import Tensor, nn
from torch.utils.data import DataLoader

import irs_torch

SURFACE, PILOTS, ANGLES = irs_torch.Surface(1, 16), 4, (-0.5, 0.5)


class Network(nn.Module):
    """From readings (..., pilots) to channels (..., elements)."""

    def __init__(self, width: int = 256) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            *(nn.Linear(2 * PILOTS, width), nn.GELU(), nn.Linear(width, width), nn.GELU()),
            nn.Linear(width, 2 * SURFACE.elements),
        )

    def forward(self, y: Tensor) -> Tensor:
        # The direct path adds the same to every pilot.
        y = (y - y.mean(-1, keepdim=True)) / SURFACE.elements**0.5
        parts = self.layers(torch.view_as_real(y).flatten(-2))
        return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


class BothEnds(LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.pattern = irs_torch.PhasePattern(SURFACE, PILOTS, dtype=torch.float32)
        self.network = Network()

    def training_step(self, batch: irs_torch.Channels) -> Tensor:
        snr_db = 20 * torch.rand(len(batch)) - 10
        y = irs_torch.observe(self.pattern(), batch, snr_db=snr_db)
        loss: Tensor = (self.network(y) - batch.channel).abs().square().mean()
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = torch.optim.Adam(self.network.parameters(), lr=2e-3)
        optimizer.add_param_group({"params": self.pattern.parameters(), "lr": 2e-2})
        return optimizer


def trained(seed: int = 0, count: int = 50_000, epochs: int = 8) -> BothEnds:
    seed_everything(seed, verbose=False)
    channels = irs_torch.sample_channels(SURFACE, count, paths=1, angle_range=ANGLES)
    model = BothEnds()
    trainer = Trainer(
        accelerator="cpu", max_epochs=epochs, logger=False, enable_checkpointing=False
    )
    trainer.fit(model, DataLoader(channels.to(torch.complex64), batch_size=250, shuffle=True))
    return model


if __name__ == "__main__":
    model = trained(int(sys.argv[1]) if sys.argv[1:] else 0)
    estimators = {"network": model.network, "lmmse": "lmmse", "posterior": "posterior"}
    case = {"paths": 1, "angles": ANGLES, "snr_db": [-10, -5, 0, 5, 10]}
    print(irs_torch.compare({"trained": model.pattern}, estimators, **case))
