"""The default estimator of amplitudes: paths, scatter and the elements' own errors.

The readings' phases are found by expectation propagation (docs/reference/amplitudes.md). A
measurement passes through these modules in turn:

    readings     merges repeats, scales the readings, and gives their evidence under no channel
    inference    starts hypotheses from the search in ``power``, and steps them until they settle
    hypotheses   one such step: ``model`` makes the field linear in Gaussian weights, the receiver
                 makes each reading linear in the field, and ``gaussian`` solves
    fitted       weighs the hypotheses by their evidence; the channel, the setting and the outliers
    estimator    runs the above

In this folder ``floor`` is a constant noise power under the readings, while a reading at the
meter's lower limit is "floored".
"""
