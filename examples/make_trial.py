"""Writes trial.csv, a simulated 2x2 trial of a drug and a diet for lowering blood pressure. No patient is real."""

from pathlib import Path

import numpy as np
import polars as pl

import polars_blockfx as bfx

random = np.random.RandomState(2)
site = np.repeat(["east", "north", "south", "west"], [48, 80, 64, 48])
age = random.randint(40, 80, site.size)
baseline = np.round(150 + 0.2 * (age - 60) + 12 * random.standard_normal(site.size))
patients = pl.DataFrame(
    {
        "patient": np.arange(1, site.size + 1),
        "site": site,
        "age": age,
        "sex": random.choice(["F", "M"], site.size),
        "baseline": baseline.astype(int),
    }
)
trial = bfx.assign(
    patients, {"drug": ["placebo", "active"], "diet": ["no", "yes"]}, blocks="site", id="patient", seed=1
)
drug, diet = (trial["drug"] == "active").to_numpy(), (trial["diet"] == "yes").to_numpy()
pressure = 25 + 0.8 * baseline + 0.1 * (age - 60) + 3 * (site == "north") - 6 * drug - 3 * diet
pressure += 6 * random.standard_normal(site.size)
trial.with_columns(pressure=pressure.round(1)).write_csv(Path(__file__).with_name("trial.csv"))
