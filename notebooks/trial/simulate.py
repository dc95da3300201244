"""Write the subjects (ADSL) and the tumour assessments (ADRS) of a trial that never took place.

The hazard ratio for progression or death is 0.65 in every subgroup. Scans are due every 8 weeks.
"""

from pathlib import Path

import numpy as np
import pandas as pd

COUNT, RATIO, CUTOFF = 420, 0.65, pd.Timestamp("2024-06-30")
rng = np.random.default_rng(2024)


def days(counts):
    return pd.to_timedelta(np.ceil(counts), unit="D")


subjects = pd.DataFrame(
    {
        "USUBJID": [f"SIM-{at:04}" for at in range(1, COUNT + 1)],
        "TRT01P": rng.permutation(["Active", "Placebo"] * (COUNT // 2)),
        "AGEGR1": rng.choice(["<65", ">=65"], COUNT, p=[0.55, 0.45]),
        "SEX": rng.choice(["F", "M"], COUNT),
        "REGION": rng.choice(["Americas", "Asia", "Europe"], COUNT, p=[0.3, 0.2, 0.5]),
        "ECOG": rng.choice([0, 1], COUNT),
        "RANDDT": pd.Timestamp("2021-07-01") + days(rng.uniform(0, 540, COUNT)),
    }
)
risk = np.where(subjects["TRT01P"] == "Active", RATIO, 1) * 1.5 ** subjects["ECOG"]
event = 330 * (rng.exponential(size=COUNT) / risk.to_numpy()) ** (1 / 1.25)
progresses = rng.uniform(size=COUNT) < 0.88
death = event + progresses * rng.exponential(400, COUNT)
followed = (CUTOFF - subjects["RANDDT"]).dt.days.to_numpy()
subjects["DTHDT"] = (subjects["RANDDT"] + days(death)).where(death < followed)

scans = np.rint(56 * np.arange(1, 21) + rng.uniform(-7, 7, (COUNT, 20)))
until = np.minimum.reduce([death, followed, rng.exponential(2500, COUNT)])
who, visit = np.nonzero((scans < until[:, None]) & (rng.uniform(size=scans.shape) > 0.07))
day = scans[who, visit]
result = np.where(
    day >= event[who], "PD", rng.choice(["SD", "PR", "CR"], len(who), p=[0.6, 0.35, 0.05])
)
assessments = pd.DataFrame(
    {
        "USUBJID": subjects["USUBJID"].to_numpy()[who],
        "PARAMCD": "OVR",
        "AVISIT": [f"Week {8 * (own + 1)}" for own in visit],
        "ADT": subjects["RANDDT"].to_numpy()[who] + days(day),
        "AVALC": np.where(rng.uniform(size=len(who)) < 0.04, "NE", result),
    }
)
progressed = assessments["AVALC"] == "PD"
assessments = assessments[progressed.groupby(who).cumsum() == progressed]  # scans stop then

subjects.to_csv(Path(__file__).with_name("adsl.csv"), index=False)
assessments.to_csv(Path(__file__).with_name("adrs.csv"), index=False)
