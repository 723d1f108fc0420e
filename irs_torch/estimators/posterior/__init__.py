"""The default estimator: one posterior over paths, scatter and the elements' own errors.

A measurement passes through these modules in turn (docs/reference/posterior.md has the formulas):

    readings     merges the settings that were read several times, and scales the rest
    starts       proposes sets of paths, from the searches in ``coherent`` and ``power``
    hypotheses   fits each set with and without scatter: ``features`` makes it linear in Gaussian
                 weights, the receiver makes each reading linear, and ``gaussian`` solves
    inference    steps the hypotheses until they settle or fall behind
    resumed      starts a live fit from the hypotheses of the last one
    mixture      weighs them by their evidence, and draws channels from them
    unseen       adds to some draws a path that the pattern could not have read
    null         gives the evidence that the surface has no part in the readings
    estimator    runs the above, and picks the channel, the setting and the outliers

In this folder ``floor`` is a constant noise power under the readings, while a reading at the
meter's lower limit is "floored".

``model`` holds what one pattern's hypotheses share. ``phaseless`` has what differs for amplitudes,
and ``shared`` is for rows that share their paths.
"""
