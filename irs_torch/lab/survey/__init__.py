"""Learning a board over the air (docs/lab/boards.md).

``characterize`` is the public function, ``run`` takes the readings, and ``findings`` turns the fit
of ``estimators.board`` into a ``Response`` and words.
"""
