"""Pilots that are chosen from the readings so far: trackers of the posterior, and the rules."""
