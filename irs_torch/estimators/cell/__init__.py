"""A cell's channels as the product of two hops (docs/reference/hops.md has the formulas).

alternation   each hop in turn through ``coherent``, which raises a bound on the cell's evidence
starts        first guesses of the base station's hop
search        runs the starts, and keeps the best
summary       from the best fit and its residual to the usual posterior
estimator     a cell, or users under a hop that is known
single        one user: this model, or unrelated paths, by their evidence
"""
