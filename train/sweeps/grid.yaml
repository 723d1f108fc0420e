# Real error of the channel design beside its rivals; benchmarks/quality.py summarises it.
elements: [16, 32, 64, 128]
pilots: [8, 16]
paths: [1, 2, 3]
angles: [[-1, 1], [0, 1], [-0.6, -0.1]]
snr_db: [-5, 5, 15]
method: [lbfgs, pgm, random, sweep]
trials: 1000
