"""Settings chosen from the readings so far (docs/reference/live.md).

``loop`` is the ask-and-tell loop under ``Sounder`` and ``steer``. ``trackers`` follow the first
readings of many users at once. From then on, ``still`` keeps the default estimator's posterior of
each user up to date, and ``watch`` notices if the channel changes. ``follow`` and ``motion`` let it
move, and ``streams`` takes readings of many values through the same fits. ``greedy``, ``null`` and
``served`` are goals; ``flips`` needs no model at all.
"""
