# Error against the number of pilots; benchmarks/quality.py reads the pilots saved from it.
elements: 64
pilots: [8, 10, 12, 16, 20, 24, 32, 48, 64]
angles: [[-1, 1], [-0.6, -0.1]]
method: [lbfgs, pgm, random, sweep]
trials: 2000
