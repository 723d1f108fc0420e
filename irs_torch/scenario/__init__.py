"""The world that a pattern meets, and three interfaces that all methods share.

``physics`` is what is measured, ``posterior`` what is known, and ``goals`` what is wanted.
"""
