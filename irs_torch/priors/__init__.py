"""Where channels come from. Each prior answers the questions of ``interface.Prior``.

``sector`` is the paper's. ``site`` and ``examples`` learn a Gaussian ``mixture``, by ``library``,
``sources`` and ``mixture_fit``; ``posterior`` conditions it on readings.
"""
