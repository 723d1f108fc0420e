"""Files in and out.

``text``, ``tables`` and ``binary`` turn bytes into cells and arrays, and ``arrays`` chooses among
those. ``patterns``, ``readings``, ``logs``, ``states`` and ``sites`` give them a meaning.
"""
