"""The default estimator of amplitudes: paths, scatter and the elements' own errors.

The readings' phases are found by expectation propagation (docs/reference/amplitudes.md). A
measurement passes through these modules in turn:

    readings     merges the settings that were read several times, and scales the rest
    starts       proposes sets of paths, from the search in ``power``
    hypotheses   fits each set with and without scatter: ``features`` makes it linear in Gaussian
                 weights, the receiver makes each reading linear, and ``gaussian`` solves
    inference    steps the hypotheses until they settle or fall behind
    mixture      weighs them by their evidence, and draws channels from them
    unseen       adds to some draws a path that the pattern could not have read
    null         gives the evidence that the surface has no part in the readings
    fitted       picks the channel, the setting and the outliers
    estimator    runs the above

In this folder ``floor`` is a constant noise power under the readings, while a reading at the
meter's lower limit is "floored". ``model`` holds what one pattern's hypotheses share.
"""
