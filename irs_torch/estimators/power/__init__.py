"""Paths from power readings: ``scan`` ranks places, ``fit`` refines them, ``search`` adds paths."""
