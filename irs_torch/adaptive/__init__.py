"""Pilots chosen from the readings so far.

``live`` keeps the default estimator's posterior of one user up to date, through a ``filter``;
``follow`` and ``motion`` let it move, and ``goals`` choose settings from it.

A ``session`` sounds many users at once. Their first readings are too few for that posterior, so a
tracker (``paths``, ``power`` or ``mixture``) follows them, and a rule (``greedy`` or ``trained``)
chooses. Users who outgrow the tracker go on with ``live``.
"""
