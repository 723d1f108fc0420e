"""Patterns in and out: our .pt file, other tools' matrices, and a board's commands."""
