"""Driving a bench: a board that takes settings, and a meter that gives readings.

Its modules, from the top down:

    steer       the public function, and the settings of a run
    survey      characterize, a run of another kind
    wish        what to steer for
    run         the check, the live loop of ``adaptive``, and the final setting
    opening     the designed pattern that a run starts with, and beams for a weak surface
    check       tests the bench for noise and lag
    frozen      tests a meter that repeats one value
    notes       what a finished run's readings say against it, or against the board
    bench       one reading at a time, within a budget
    log         the file of a run's readings

The devices are in ``boards``, ``meters`` and ``programs``, and a stand-in in ``simulated``.
``replies`` and ``traces`` read what a meter says.
"""
