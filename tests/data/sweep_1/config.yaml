elements: 4
pilots: 3
paths: 1
method: [pgm, adam]
max_steps: 5
trials: 10
