"""The scores of any W: its bounds, its simulated error and rates, and the model-free baselines
that it is compared with.
"""
