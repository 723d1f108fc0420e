"""From keywords, flags and sweep files to a scenario.

``settings`` declares each setting once, ``inherit`` fills them in from a saved pattern, and
``scenario`` and ``case`` check them against each other and build the model.
"""
