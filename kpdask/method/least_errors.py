"""Floors under the errors that a fit states, where its held-out cells can show none though there is one."""

from dataclasses import replace

import numpy as np

from kpdask.engine.cells import Staged
from kpdask.method.model.preparation import ROUNDING, Preparation
from kpdask.method.outcome import ColumnErrors, Outcome, Verdict
from kpdask.method.settings import PAPER

# Fewer cells may all have one value, or all be filled exactly, by chance.
_FEWEST_TELLING_CELLS = 30
# An error below this share of the mean's is a few roundings.
_EXACT = 16 * ROUNDING
# Rounding is worth a warning from this share of the data's deviation on.
_NOTABLE_ROUNDING = 0.01


def with_least_errors(outcome: Outcome, staged: Staged) -> Outcome:
    if not staged.deviation and staged.observed < _FEWEST_TELLING_CELLS:
        return _of_few_equal_values(outcome, staged)
    if staged.deviation and outcome.ensemble.method == PAPER:
        return _of_uncentred_values(outcome, staged)
    return _of_few_exact_fills(outcome)


def _of_few_equal_values(outcome: Outcome, staged: Staged) -> Outcome:
    """By Laplace's rule, the next value is another once in n + 2 times. Only their own size suggests by how much."""
    if not outcome.ensemble.members:
        size = abs(staged.mean) or 1.0
        outcome = replace(outcome, preparation=Preparation.plain(staged.mean, size, staged.mean))
    warning = (
        f"Only {staged.observed} cell(s) are observed, all with the value {staged.mean:g}. They say nothing of how the "
        "data vary, so any stated error is a guess."
    )
    return _at_least(outcome, (staged.observed + 2) ** -0.5, [warning])


def _of_uncentred_values(outcome: Outcome, staged: Staged) -> Outcome:
    """The paper's method keeps any offset, so its held-out cells are rounded just as its estimates are."""
    scale = float(outcome.preparation.scale[0])
    warnings = []
    if ROUNDING * scale > _NOTABLE_ROUNDING * staged.deviation:
        warnings.append(
            f"The data vary by {staged.deviation:.3g} around {staged.mean:.3g}. The paper's method fits them as they "
            "are, to about seven digits, and so loses some or all of that. Subtract the offset, or use --method auto."
        )
    # At worst, all values are rounded to one.
    return _at_least(outcome, min(ROUNDING, staged.deviation / scale), warnings)


def _of_few_exact_fills(outcome: Outcome) -> Outcome:
    """A line is exact on a state that seldom switches, until a gap hides the switch."""
    verdict = outcome.verdict
    least = np.atleast_1d(_least_error(verdict.columns or verdict))
    if not least.any():
        return outcome
    preparation = outcome.preparation
    by_group = np.repeat(least, len(preparation.level) // len(least))
    verdict = replace(verdict, rmse=max(verdict.rmse, float(_least_error(verdict))))
    return replace(outcome, preparation=replace(preparation, least_std=by_group), verdict=verdict)


def _least_error(errors: Verdict | ColumnErrors) -> np.ndarray:
    """0 unless few cells were held out, and all were filled exactly."""
    is_exact = np.less(errors.rmse, _EXACT * errors.mean_rmse)
    return np.where(is_exact & (errors.cells < _FEWEST_TELLING_CELLS), errors.mean_rmse / (errors.cells + 2), 0)


def _at_least(outcome: Outcome, least: float, warnings: list[str]) -> Outcome:
    """`least` is a deviation in the members' units. The paper's terms have no variance but their calibration."""
    ensemble = outcome.ensemble
    calibration = np.maximum(ensemble.calibration, least**2)
    ensemble = replace(ensemble, calibration=calibration, fallback_variance=max(ensemble.fallback_variance, least**2))
    error = least * float(outcome.preparation.scale[0])
    verdict = outcome.verdict
    verdict = replace(verdict, rmse=max(verdict.rmse, error), mean_rmse=max(verdict.mean_rmse, error))
    return replace(outcome, ensemble=ensemble, verdict=verdict, warnings=[*outcome.warnings, *warnings])
