"""A receiver whose phase holds still across the pilots."""

from torch import Tensor

from irs_torch.receivers.interface import Receiver


class Coherent(Receiver):
    name = "coherent"

    def read(self, field: Tensor) -> Tensor:
        return field

    def numbers(self, pilots: int, elements: int) -> int:
        return 2 * min(self.free(pilots), elements)


COHERENT = Coherent()
