"""One reflection and one precoder for several users."""
