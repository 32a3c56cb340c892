"""Write cars.csv for study.yaml: a synthetic log of the five cars in Table 6.2 of Appino's thesis.

python examples/station/make_data.py [FOLDER]

The thesis shows the energy on arrival only in a figure. We assume 1 to 5 kWh below the 30 that a car is to leave with.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

STAYS_H = ((7, 17), (8, 16), (9, 17), (9, 17), (10, 18))
POWER_KW, EFFICIENCY, SPARE_KWH = 10, 0.95, 10  # A car holds 40 kWh.


def write(folder: Path, seed: int = 0) -> None:
    days = pd.date_range("2012-07-01", "2013-06-30").repeat(len(STAYS_H))
    arrival, departure = (days + pd.to_timedelta(np.resize(hours, len(days)), "h") for hours in np.transpose(STAYS_H))
    lacking_kwh = np.random.default_rng(seed).uniform(1, 5, len(days))
    energy_kwh = lacking_kwh / EFFICIENCY  # A log counts at the plug.
    log = {
        "arrival": arrival,
        "departure": departure,
        "energy_kwh": energy_kwh,
        "max_power_kw": POWER_KW,
        "charger": np.resize([f"C{n + 1}" for n in range(len(STAYS_H))], len(days)),
        "stated_departure": departure,
        "stated_kwh": energy_kwh,
        "max_energy_kwh": (lacking_kwh + SPARE_KWH) / EFFICIENCY,
    }
    pd.DataFrame(log).to_csv(folder / "cars.csv", index=False, float_format="%.3f")


if __name__ == "__main__":
    write(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent)
