"""The default estimator for rows that share their paths: ``coherent`` or ``power`` readings."""
