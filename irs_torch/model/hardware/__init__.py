"""What a surface can be set to, the boards that are known, and the best setting for a channel."""
