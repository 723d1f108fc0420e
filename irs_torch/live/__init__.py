"""Settings chosen from the readings so far.

``loop`` is the ask-and-tell loop under ``Sounder`` and ``steer``. ``trackers`` follow the first
readings of many users at once. From then on, ``live`` keeps the default estimator's posterior of
each user up to date, through a ``filter``, and ``watch`` notices if the channel changes. ``follow``
and ``motion`` let it move. ``greedy`` and ``null`` are goals; ``flips`` needs no model at all.
``arrays`` takes readings of many values through the same fits.
"""
