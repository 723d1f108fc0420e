"""Where channels come from. Each prior answers the questions of ``interface.Prior``."""
