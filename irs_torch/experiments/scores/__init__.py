"""The scores of any W: its bounds, and its real error in a simulation."""
