"""A board's response, from one still user's readings (docs/reference/response.md).

``trial`` scores a guess at the board by the default estimator's evidence, and refines its states
and dead elements. ``layouts`` lists the usual wirings, ``rewiring`` proposes some of them, ``feed``
fits a horn, and ``search`` takes all these in turn.
"""
