"""The figures of designs, scores, readings and a bench, all in one ``style``.

They are built without pyplot, so no window or global state is involved.
"""
