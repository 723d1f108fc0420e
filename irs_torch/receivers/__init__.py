"""What is kept of the field at the antenna: all of it (``coherent``), or its size (``power``).

Each receiver has the law of its readings: ``likelihood``, or ``amplitude``.
"""

from irs_torch.receivers.coherent import Coherent
from irs_torch.receivers.interface import Receiver
from irs_torch.receivers.power import Power

__all__ = ["RECEIVERS", "Receiver"]

RECEIVERS: dict[str, type[Receiver]] = {
    "coherent": Coherent,
    "power": Power,
}
