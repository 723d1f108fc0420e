elements: 4
pilots: 3
site: site.csv
subcarriers: 4
bandwidth_mhz: 20
method: random
trials: 4
