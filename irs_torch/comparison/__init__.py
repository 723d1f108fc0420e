"""``compare``: patterns times estimators along one setting, on the same channels and noise.

``axis`` finds that setting, ``contenders`` labels the patterns and the estimators, and ``run``
scores them into the ``Curves`` of ``plots.curves``.
"""
