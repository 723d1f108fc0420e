"""The verbs, a module each: design, estimate, calibrate, sound, simulate, evaluate and compare."""
