"""A paper's usual two figures, for a base station with an array and three users."""

import irs_torch

METHODS = {
    "least squares": ("dft", "ls"),
    "LMMSE": ("random", "lmmse"),
    "OMP": ("random", "omp"),
    "SBL": ("random", "sbl"),
    "ANM": ("random", "anm"),
    "learned pilots": ("lbfgs", "learned"),
}


def main(folder: str = "figures") -> tuple[irs_torch.Curves, irs_torch.Curves]:
    links = irs_torch.channels.Rician(users=3, antennas=4, exponents=(2.2, 2.8, 4.5))
    case = {"channels": links, "noise_dbm": -100, "pilots": 20, "trials": 24, "max_steps": 60}
    error = irs_torch.compare(METHODS, elements=32, pilot_dbm=[10, 20, 30, 40], **case)
    error.save(f"{folder}/nmse", "mean_nmse_db", overwrite=True)
    rate = irs_torch.compare(METHODS, elements=[16, 32, 64], pilot_dbm=25, power_db=120, **case)
    rate.save(f"{folder}/rate", "sum_rate", overwrite=True)
    return error, rate


if __name__ == "__main__":
    main()
