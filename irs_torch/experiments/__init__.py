"""Work that runs through Lightning. Nothing else in the package imports it."""

from irs_torch.experiments.module import DesignModule

__all__ = ["DesignModule"]
