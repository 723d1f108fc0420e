"""The verbs: design, estimate, evaluate and compare."""
