"""The settings: each declared once, then checked against each other, inherited and swept."""
