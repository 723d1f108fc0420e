# The paper's objective under each solver; benchmarks/quality.py summarises it.
elements: [32, 128, 512]
pilots: [8, 16]
angles: [[-1, 1], [0, 1], [-0.25, 0.25]]
method: [pgm, adam]
seed: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
trials: 0
