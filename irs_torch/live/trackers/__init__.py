"""The first readings of many users at once, which are too few for the default estimator.

A tracker (``paths``, ``power`` or ``mixture``) keeps their posterior, and ``tracking`` chooses each
pilot from it: by the greedy rule, or by a ``trained`` one.
"""
