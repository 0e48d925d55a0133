"""Writes the manual's other data. All of it is simulated: no patient, pupil, plot or shopper is real.

It needs the `test` extra, for writing SAS and Excel files.
"""

from pathlib import Path

import numpy as np
import polars as pl
import pyreadstat

import polars_blockfx as bfx

HERE = Path(__file__).parent


def schools(random):
    """24 schools in 3 districts, half of them given tutors, which adds 4 points to a pupil's score."""
    school = np.repeat(np.arange(24), random.randint(8, 21, 24))
    tutoring = np.concatenate([random.permutation(8) < 4 for _ in range(3)])[school]
    prior = 50 + 3 * random.standard_normal(24)[school] + 8 * random.standard_normal(school.size)
    score = 15 + 0.7 * prior + 4 * tutoring + 3 * random.standard_normal(24)[school]
    score += 5 * random.standard_normal(school.size)
    pl.DataFrame(
        {
            "district": np.array(["coast", "hills", "town"])[school // 8],
            "school": school + 1,
            "tutoring": np.where(tutoring, "yes", "no"),
            "prior": prior.round().astype(int),
            "score": score.round().astype(int),
            "weight": random.choice([1, 2, 4], school.size),
        }
    ).write_csv(HERE / "schools.csv")


def clinical(random, n=480):
    """A 2x2 trial. The statin lowers LDL by 0.9 and the hazard of an event by 40%; exercise lowers LDL by 0.2."""
    patients = pl.DataFrame(
        {
            "USUBJID": [f"P{at:03}" for at in range(1, n + 1)],
            "SITEID": np.repeat(["01", "02", "03", "04"], n // 4),
            "AGE": random.randint(50, 85, n),
            "SEX": random.choice(["F", "M"], n),
            "LDLBL": (3.8 + 0.7 * random.standard_normal(n)).round(1),
        }
    )
    factors = {"DRUG": ["Placebo", "Statin"], "EXERCISE": ["No", "Yes"]}
    trial = bfx.assign(patients, factors, blocks="SITEID", id="USUBJID", seed=1)
    statin, exercise = (trial["DRUG"] == "Statin").to_numpy(), (trial["EXERCISE"] == "Yes").to_numpy()
    ldl = 0.9 + 0.75 * trial["LDLBL"].to_numpy() - 0.9 * statin - 0.2 * exercise + 0.45 * random.standard_normal(n)
    event = random.exponential(1500 / np.exp(0.04 * (trial["AGE"].to_numpy() - 67)) / 0.6**statin)
    end = random.uniform(500, 1100, n)
    trial = trial.with_columns(
        LDL=np.where(random.uniform(size=n) < 0.03, np.nan, ldl.round(1)),
        DAYS=np.ceil(np.minimum(event, end)),
        CNSR=(event > end).astype(int),
    )
    pyreadstat.write_xport(trial.to_pandas(), str(HERE / "clinical.xpt"), table_name="ADEFF", file_format_version=5)


def field(random):
    """Irrigation on whole plots adds 0.8 t/ha. Nitrogen on sub-plots adds up to 1.2, and half as much again if wet."""
    rows = []
    for block in ("I", "II", "III", "IV", "V", "VI"):
        soil = 5 + 0.5 * random.standard_normal()
        for wet in random.permutation(2):
            plot = soil + 0.8 * wet + 0.35 * random.standard_normal()
            for step in random.permutation(3):
                grain = plot + [0, 0.8, 1.2][step] * (1 + 0.5 * wet) + 0.2 * random.standard_normal()
                rows.append((block, ["no", "yes"][wet], 60 * int(step), round(grain, 2)))
    frame = pl.DataFrame(rows, schema=["Block", "Irrigation", "Nitrogen", "Yield"], orient="row")
    frame.write_excel(HERE / "field.xlsx", worksheet="Harvest", float_precision=2)


def shop(random, n=4000):
    """Free shipping makes a session a quarter likelier to end in an order. The banner does nothing."""
    habit = random.gamma(2, 0.5, n)
    users = pl.DataFrame(
        {
            "user_id": np.arange(n),
            "platform": random.choice(["app", "web"], n),
            "past_orders": random.poisson(3 * habit),
        }
    )
    factors = {"banner": ["off", "on"], "shipping": ["paid", "free"]}
    users = bfx.assign(users, factors, blocks="platform", id="user_id", seed=1)
    user = np.repeat(np.arange(n), random.poisson(3, n))
    chance = 0.15 * habit * (1 + 0.25 * (users["shipping"] == "free").to_numpy())
    ordered = random.uniform(size=user.size) < chance[user]
    amount = ordered * random.lognormal(3.3, 0.6, user.size).round()
    users.write_parquet(HERE / "shop_users.parquet")
    pl.DataFrame({"user_id": user, "day": random.randint(1, 15, user.size), "amount": amount}).write_parquet(
        HERE / "shop_sessions.parquet"
    )


for write in (schools, clinical, field, shop):
    write(np.random.RandomState(1))
