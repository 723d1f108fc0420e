"""A log's readings once more through the live fit, for a null or for the goal of arrays."""

from dataclasses import replace

from torch import Tensor

from irs_torch.estimators.interface import Problem
from irs_torch.experiments.result import Estimate, estimate_of, source_of
from irs_torch.experiments.setup import Setup
from irs_torch.lab.request import Request
from irs_torch.live.loop import live_fit
from irs_torch.physics.posterior import DRAWS
from irs_torch.physics.propagation.link import NO_LINK


def replayed(setup: Setup, readings: Tensor, found: Estimate, request: Request) -> Estimate:
    """The estimate of one log's accepted readings (users, ..., K), with the goal's one setting."""
    world, source, W = setup.world, source_of(found), setup.pattern.W.to(readings.device)
    known = Problem.of(
        W[:, :0], world, replace(world.assumed, paths=None), None, setup.settings.effort
    ).with_physics(link=NO_LINK)
    axes, played = setup.axes, W.mH.resolve_conj()
    goal = request.goal_for(known, axes, 0)
    y = readings.reshape(len(readings), -1, len(played)).permute(2, 0, 1)
    fit, is_read = live_fit(known, goal, False), ~y.isnan().flatten(1).all(1)
    for setting, reading in zip(played, y if axes else y.flatten(), strict=True):
        fit.update(setting, reading)
    best = goal.best(posterior := fit.posterior(), played[None, is_read])
    draws = (source.posterior if axes else posterior).draw(DRAWS, goal.generator)
    summary = replace(
        source.posterior,
        reflection=best.expand(len(readings), -1),
        loss_db=goal.loss_db(posterior, best).expand(len(readings)),
        power_db=10 * source.world.physics.received(draws, best[:, None]).mean(1).log10(),
    )
    return estimate_of(source._replace(posterior=summary), found.angles.shape[1])
