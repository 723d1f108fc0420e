"""One reflection and one precoder for several users: ``downlink`` is the model and its goals,
``ascent`` the search over phases and precoders, and ``states`` the one over a few states.
"""
