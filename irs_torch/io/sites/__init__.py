"""Ray-traced paths: our table, the factory data set, DeepMIMO and Sionna RT."""
