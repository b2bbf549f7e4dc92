"""`kpdask.Imputer` beside scikit-learn's imputers, and under scikit-learn's estimator checks.

python benchmarks/imputers.py tables FOLDER [--only kpdask]
python benchmarks/imputers.py checks

FOLDER holds abalone.csv, ionosphere.csv and winequality-red.csv: tables of the UCI Machine Learning Repository, as the
GitHub repository jbrownlee/Datasets has them. The other two come with scikit-learn.

A fifth of the cells are hidden at random. Each imputer is fitted to 70% of the rows, with their gaps, and fills the
others. The error is the RMSE there, in deviations of each column. The rivals get standardised columns.
"""

import argparse
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import header, row
from sklearn import datasets
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import kpdask

HIDDEN_SHARE = 0.2
FITTED_SHARE = 0.7
IMPUTERS = {
    "kpdask": kpdask.Imputer,
    "ExtraTrees": lambda: IterativeImputer(ExtraTreesRegressor(50, random_state=0), max_iter=5, random_state=0),
    "KNN": KNNImputer,
}


def tables(folder: Path) -> dict[str, np.ndarray]:
    """Their columns of numbers that vary."""
    found = {
        name: pd.read_csv(folder / f"{name}.csv", header=None).select_dtypes("number").to_numpy(float)
        for name in ("abalone", "ionosphere", "winequality-red")
    }
    found["breast cancer"] = datasets.load_breast_cancer().data
    found["diabetes"] = datasets.load_diabetes(scaled=False).data
    return {name: table[:, table.std(axis=0) > 0] for name, table in found.items()}


def error_and_seconds(name: str, truth: np.ndarray) -> str:
    rng = np.random.default_rng(0)
    truth = rng.permutation(truth)
    given = np.where(rng.random(truth.shape) < HIDDEN_SHARE, np.nan, truth)
    split = round(FITTED_SHARE * len(truth))
    is_rival = name != "kpdask"
    scaler = StandardScaler(with_mean=is_rival, with_std=is_rival).fit(given[:split])
    start = time.process_time()
    imputer = IMPUTERS[name]().fit(scaler.transform(given[:split]))
    filled = scaler.inverse_transform(imputer.transform(scaler.transform(given[split:])))
    seconds = time.process_time() - start
    misses = ((filled - truth[split:]) / truth.std(axis=0))[np.isnan(given[split:])]
    return f"{np.sqrt(np.mean(misses**2)):.3f} in {seconds:.1f} s"


def compare(folder: Path, names: list[str]) -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)
    header("table", "shape", *names)
    for title, truth in tables(folder).items():
        row(title, "{:,} x {}".format(*truth.shape), *(error_and_seconds(name, truth) for name in names))


def run_checks() -> None:
    results = check_estimator(kpdask.Imputer(), on_fail=None)
    for result in results:
        if result["status"] != "passed":
            print(result["status"], result["check_name"], repr(result["exception"]))
    counts = Counter(result["status"] for result in results)
    print(dict(counts))
    if counts["failed"]:
        raise SystemExit(1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["tables", "checks"])
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    parser.add_argument("--only", choices=list(IMPUTERS))
    arguments = parser.parse_args()
    if arguments.what == "checks":
        run_checks()
    else:
        compare(arguments.folder, [arguments.only] if arguments.only else list(IMPUTERS))
