"""Matrices W that need no design, and the module that keeps a trained one's modulus."""
