"""The setting of the lowest power, from the readings of a log."""

from dataclasses import replace

from torch import Tensor

from irs_torch.adaptive.live import LiveFit
from irs_torch.adaptive.null import Null
from irs_torch.estimators.interface import Knowledge
from irs_torch.model.tensors import stream
from irs_torch.scenario.posterior import DRAWS
from irs_torch.tasks.result import Estimate, estimate_of, source_of
from irs_torch.tasks.setup import Setup


def nulled(setup: Setup, readings: Tensor, found: Estimate) -> Estimate:
    """The estimate of one log's accepted readings, with the setting of the lowest power."""
    world, source, W = setup.world, source_of(found), setup.pattern.W.to(readings.device)
    known = Knowledge.of(
        W[:, :0], world, replace(world.belief, paths=None), None, setup.values.get("effort")
    )
    goal, played = Null(known, stream(0, "steer")), W.mH.resolve_conj()
    fit = LiveFit(known)
    for setting, y in zip(played, readings, strict=True):
        fit.update(setting, y)
    best = goal.best(posterior := fit.posterior(), played[None, ~readings.isnan()])
    draws = posterior.draw(DRAWS, goal.generator)
    summary = replace(
        source.posterior,
        fit=source.posterior.fit._replace(reflection=best),
        loss_db=goal.loss_db(posterior, best),
        power_db=10 * world.physics.received(draws, best[:, None]).mean(1).log10(),
    )
    return estimate_of(source._replace(posterior=summary), found.angles.shape[1])
