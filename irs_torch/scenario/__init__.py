"""A surface, a prior and a receiver together, and the pattern that is made for them."""
