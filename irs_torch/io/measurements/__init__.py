"""A receiver's readings, complex or power, from any file."""
