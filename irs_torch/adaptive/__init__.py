"""Pilots chosen from the readings so far. A ``session`` updates a tracker of the posterior
(``paths``, ``power`` or ``mixture``) and asks a rule (``greedy`` or ``trained``) for the next.
"""
