"""Files in and out. ``formats`` and ``tables`` turn bytes into named arrays; ``measurements``,
``patterns``, ``states`` and ``sites`` give those a meaning; ``results`` writes estimates.
"""
