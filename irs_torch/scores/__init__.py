"""Scores of any W: its ``bounds``, and the error that ``simulate`` measures, with ``intervals``."""
