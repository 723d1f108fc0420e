"""Figures. They are built without pyplot, so no window or global state is involved."""
