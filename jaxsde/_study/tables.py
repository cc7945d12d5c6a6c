"""The tables of a study, as text, CSV and JSON."""

import json
import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxsde._reports.study import MonteCarlo
from jaxsde._saving.atomic import csv_text
from jaxsde._study.paper import ENSEMBLE, KERNELS
from jaxsde._study.store import Versions

FORMAT_VERSION = 1

Tables = dict[str, pd.DataFrame]  # by kind, such as "estimates"

# The tables that the text shows. The others are too long to read.
_TITLES = {
    "estimates": "Estimates, with Monte Carlo standard errors and the Cramer-Rao bound",
    "consistency": "Mean NEES, NIS and log-likelihood",
    "regions": "90% regions for the mean NEES and NIS of a correct filter",
    "statuses": "Runs by status; NO_CONTINUOUS_MODEL and FAILED have no estimate",
    "regret": "Nats below the best log-likelihood that any method found",
    "paired_regret": "A rival's regret minus that of ensemble BO, with 95% intervals",
    "box": "Error of the rate in boxes drawn from the truth",
}


def scenario_tables(result: MonteCarlo, bounds: Mapping[str, float]) -> Tables:
    """The tables of one scenario. `bounds` holds each parameter's Cramér–Rao bound."""
    estimates = result.summary()
    estimates.insert(len(estimates.columns) - 1, "crlb", estimates["parameter"].map(bounds))
    tables = {
        "estimates": estimates,
        "consistency": result.consistency(),
        "regions": result.regions(),
        "statuses": result.statuses(),
        "regret": result.regret(),
        "runs": result.to_pandas(),
    }
    if "kernel_weights" in result.runs.get(ENSEMBLE, ()):
        weights = pd.DataFrame(
            result.runs[ENSEMBLE]["kernel_weights"].mean(axis=0), columns=KERNELS
        )
        weights.insert(0, "iteration", weights.index + 1)
        tables["kernel_weights"] = weights
        if len(result.runs) > 1:
            tables["paired_regret"] = result.compare(ENSEMBLE)
    return tables


def box_tables(result: MonteCarlo, bound: float, placement: str, half_width: float) -> Tables:
    """The table of one box: each method's summary of the first parameter, the rate."""
    rate = result.summary().drop_duplicates("method").drop(columns="parameter")
    rate.insert(0, "placement", placement)
    rate.insert(1, "half_width", half_width)
    return {"box": rate.assign(crlb=bound)}


def stacked(parts: list[tuple[str, Tables]]) -> Tables:
    """Join the tables of each kind, behind a column that names their scenario."""
    kinds: dict[str, list[pd.DataFrame]] = {}
    for scenario, tables in parts:
        for kind, table in tables.items():
            kinds.setdefault(kind, []).append(table.assign(scenario=scenario))
    joined = {kind: pd.concat(tables, ignore_index=True) for kind, tables in kinds.items()}
    return {kind: table.set_index("scenario").reset_index() for kind, table in joined.items()}


def versions_table(counts: Mapping[tuple[str, str, Versions], int]) -> pd.DataFrame:
    """How many runs of each scenario and method each version made."""
    return pd.DataFrame(
        {"scenario": scenario, "method": method, **made_by._asdict(), "n_runs": count}
        for (scenario, method, made_by), count in counts.items()
    )


def mixes_versions(tables: Tables) -> bool:
    """Whether more than one version of the software made the runs."""
    return len(tables["versions"].drop_duplicates(list(Versions._fields))) > 1


def as_text(tables: Tables) -> str:
    """The tables that have titles, scenario by scenario, and then the versions."""
    shown = [kind for kind in _TITLES if kind in tables]
    scenarios = dict.fromkeys(name for kind in shown for name in tables[kind]["scenario"])
    blocks = []
    for scenario in scenarios:
        blocks.append(f"== {scenario} ==")
        for kind in shown:
            rows = tables[kind][tables[kind]["scenario"] == scenario].drop(columns="scenario")
            if len(rows):
                blocks.append(f"{_TITLES[kind]}\n{_aligned(rows)}")
    return "\n\n".join([*blocks, _versions_text(tables)]) + "\n"


def _versions_text(tables: Tables) -> str:
    versions = tables["versions"]
    if mixes_versions(tables):
        return f"These tables mix runs from different versions\n{_aligned(versions.fillna('-'))}"
    return f"All runs were made by jaxsde {versions['jaxsde'][0]} on JAX {versions['jax'][0]}."


def as_csv(table: pd.DataFrame) -> str:
    """The table as CSV, with empty cells for missing values."""

    def cell(value: Any) -> str:
        return csv_text(value) if isinstance(value, str) else "" if pd.isna(value) else str(value)

    rows = [table.columns, *table.itertuples(index=False)]
    return "".join(",".join(map(cell, row)) + "\n" for row in rows)


def as_json(tables: Tables, settings: Mapping[str, Any]) -> str:
    """Every table but that of single runs. JSON has no NaN or infinity, so they become null."""

    def finite(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    records = {
        kind: [{name: finite(x) for name, x in row.items()} for row in table.to_dict("records")]
        for kind, table in tables.items()
        if kind != "runs"
    }
    head = {"format_version": FORMAT_VERSION, **settings, "mixed_versions": mixes_versions(tables)}
    return json.dumps(head | {"tables": records}) + "\n"


def _aligned(table: pd.DataFrame) -> str:
    """The table as text in aligned columns, with a precision to suit each."""

    def spec(column: str) -> str:
        if column == "log_likelihood":
            return ".2f"
        if column in ("nees", "nis", "fresh_nis", "lower", "upper"):
            return ".4f"
        return ".2g" if column.endswith("_se") else ".4g"

    formatters = {name: f"{{:{spec(name)}}}".format for name in table.select_dtypes(float)}
    return table.to_string(index=False, formatters=formatters, na_rep="-")
