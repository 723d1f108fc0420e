"""The words that settings may take. They stand here so that --help needs no torch.

A test holds each list equal to the table that gives its words their meaning.
"""

SOLVERS = ("pgm", "adam", "lbfgs")
BASELINES = (
    *("on-off", "dft-first", "dft-spaced", "dft-shifted"),
    *("random", "sweep", "hadamard", "dft"),
)
OBJECTIVES = ("hybrid", "channel", "site", "learned")
ESTIMATORS = ("posterior", "ml", "nomp", "omp", "ls", "lmmse", "mixture", "learned")
RECEIVERS = ("coherent", "power")
FORMATS = ("mat", "npz", "npy", "csv", "phases", "states", "opensourceris")

DIRECT = ("unknown", "none")
UNITS = ("db", "power", "amplitude")
SCATTER = ("scatter", "bs_scatter")
RATE_GOALS = ("sum_rate", "min_rate")
GOALS = ("error", "gain", *RATE_GOALS)
STEERING_GOALS = ("gain", "null", "min_rate")
# The share of scatter in the base station's hop, and in the user's.
ROOMS = {"clear": (0.0, 0.0), "office": (0.0, 0.5), "blocked": (0.0, 1.0), "cavity": (1.0, 1.0)}
# How a simulated board and meter may differ from the plain ones.
BOARD_QUIRKS = (
    *("uneven", "reordered", "varactor", "dead", "weak"),
    *("serpentine", "columns", "mirrored", "tiles", "turned"),
)
METER_QUIRKS = ("coarse", "trace", "csi", "users")
# Inside the package, shared axes are always in this order, and flattened into one axis of rows.
AXES = ("snapshots", "antennas", "subcarriers")
SHARED_AXES = ("users", *AXES)
FILE_AXES = ("cells", *SHARED_AXES, "pilots")
PILOT_AXES = ("columns", "rows")
LAYOUTS = ("elements-by-pilots", "pilots-by-elements")
VALUES = ("W", "reflection", "degrees", "radians", "states")
