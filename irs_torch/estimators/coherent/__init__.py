"""Estimators for complex readings: ``linear`` filters, or ``paths`` by ``search`` and ``fit``."""
