"""A run's log: its ``head`` of settings, and the ``file`` that keeps it whole.

``record`` feeds it during a run, and ``replay`` finds its goal's setting from one.
"""
