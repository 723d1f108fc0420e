"""Each setting once, and how settings are resolved, inherited and swept."""
