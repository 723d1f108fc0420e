"""A board's response, from one still user's readings (docs/reference/response.md).

``trial`` scores a guess at the board by the default estimator's evidence. ``layouts`` lists the
usual wirings, and ``rewiring`` proposes some of them. ``states`` and ``factors`` refine the rest,
``search`` takes them in turn, and ``findings`` puts the result into words.
"""
