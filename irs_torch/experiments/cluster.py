"""Which process of a sweep this is, under torchrun or SLURM."""

from collections.abc import Mapping
from dataclasses import dataclass

from lightning.fabric.plugins.environments import LightningEnvironment, SLURMEnvironment

LOOPBACK = "127.0.0.1"
# SLURM gives its batch, extern and interactive steps the numbers from here up.
_SPECIAL_STEPS = 0xFFFFFFF0


@dataclass(frozen=True)
class Place:
    """This process among all, and where they meet."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0
    address: str = LOOPBACK
    port: int = 0


def given_place(env: Mapping[str, str]) -> Place | None:
    """The place that a launcher gave this process; None if it was started alone."""
    if "LOCAL_WORLD_SIZE" in env and int(env.get("WORLD_SIZE", 1)) > 1:
        rank, size, local = (int(env[name]) for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK"))
        return Place(rank, size, local, env["MASTER_ADDR"], int(env["MASTER_PORT"]))
    # A batch script has SLURM_NTASKS and SLURM_PROCID too, but only srun makes a step.
    step = int(env.get("SLURM_STEP_ID", env.get("SLURM_STEPID", -1)))
    is_step = 0 <= step < _SPECIAL_STEPS or (step == -1 and "SLURM_STEP_NUM_TASKS" in env)
    size = int(env.get("SLURM_STEP_NUM_TASKS", env.get("SLURM_NTASKS", 1)))
    if not is_step or size < 2 or env.get("SLURM_JOB_NAME") in ("bash", "interactive"):
        return None
    nodes = env.get("SLURM_STEP_NODELIST", env.get("SLURM_NODELIST", LOOPBACK))
    is_local = env.get("SLURM_STEP_NUM_NODES", env.get("SLURM_NNODES")) == "1"
    first = LOOPBACK if is_local else SLURMEnvironment.resolve_root_node_address(nodes)
    # Steps of one job, and jobs on one machine, must not meet each other.
    port = 15000 + (101 * int(env.get("SLURM_JOB_ID", 0)) + max(step, 0)) % 15000
    rank, local = int(env["SLURM_PROCID"]), int(env.get("SLURM_LOCALID", 0))
    return Place(
        rank, size, local, env.get("MASTER_ADDR", first), int(env.get("MASTER_PORT", port))
    )


class Cluster(LightningEnvironment):
    """Each process counts as a node, so machines may hold unequal numbers of them."""

    def __init__(self, place: Place) -> None:
        super().__init__()
        self._place = place

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        return self._place.address

    @property
    def main_port(self) -> int:
        return self._place.port

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self._place.rank
