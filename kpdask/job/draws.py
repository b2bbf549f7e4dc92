"""Make ready for draws, and keep what they are made from, so that an update goes on with the same."""

from dataclasses import fields, replace
from functools import partial

import numpy as np
import xarray as xr

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.errors import InputError, warn
from kpdask.io.store import StoredResult, layout
from kpdask.kernels.noise import key_of
from kpdask.method.draws.drawing import Draws
from kpdask.method.draws.errors import ErrorModel, learn_errors
from kpdask.method.draws.field import ErrorField
from kpdask.method.draws.laws import Laws
from kpdask.method.effort import effort_for
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.member import FactorNoise
from kpdask.method.model.prepared import Prepared
from kpdask.method.settings import Settings

# Fewer do not show how far errors go together.
_FEWEST_HOLES = 30


def new_draws(engine: Engine, prepared: Prepared, ensemble: Ensemble, seed: int) -> Draws:
    log.info("Learning how the errors go together")
    staged = prepared.given.staged
    settings = Settings(seed=seed, work=effort_for(staged.shape))
    errors = engine.journal.step(partial(learn_errors, engine, prepared, ensemble, settings))
    # Other data get other noise, or the draws of two years that were filled apart would err alike.
    extremes = np.array([staged.low, staged.high], np.float32).view(np.uint32).tolist()
    draws = Draws(errors, key_of(seed, staged.observed, *staged.shape, *extremes), (), (0,) * len(staged.shape))
    return with_factor_noise(engine, prepared, ensemble, draws)


def with_factor_noise(engine: Engine, prepared: Prepared, ensemble: Ensemble, draws: Draws) -> Draws:
    (noise,) = engine.each("Learning the errors", _factor_noise, ensemble, [None], prepared.cells)
    return replace(draws, factor_noise=noise)


def _factor_noise(cells: Cells, ensemble: Ensemble, _: None) -> tuple[FactorNoise, ...]:
    return ensemble.factor_noise(cells)


def warnings_of_draws(draws: Draws, ensemble: Ensemble) -> list[str]:
    if draws.errors.holes >= _FEWEST_HOLES or not ensemble.members:
        return []
    warning = (
        f"Only {draws.errors.holes} hole(s) could be held out, too few to show how errors go together. "
        "Error bars of means and sums from these draws may be far too small."
    )
    warn(warning)
    return [warning]


def errors_table(draws: Draws) -> xr.Dataset:
    """Every name here is part of the store's format."""
    errors = draws.errors
    variables = {}
    for name, array in (vars(errors.laws) | vars(errors.field)).items():
        variables[name] = [f"{name}_{axis}" for axis in range(array.ndim)], array
    return xr.Dataset(variables, attrs={"holes": errors.holes, "key": f"{draws.key:016x}"})


def stored_draws(stored: StoredResult, prepared: Prepared, origin: Shape) -> Draws:
    """Without the noise of any factors, which comes from the model."""
    table = stored.table(layout.ERRORS)
    shape = prepared.given.staged.shape
    try:
        laws = Laws(*(table[each.name].values for each in fields(Laws)))
        field = ErrorField(*(table[each.name].values for each in fields(ErrorField)))
        errors = ErrorModel(laws, field, int(table.attrs["holes"]))
        errors.check(len(shape), prepared.preparation.axes.columns_in(shape))
        return Draws(errors, int(table.attrs["key"], 16), (), origin)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"What the draws in {stored.path!r} are made from is damaged: {error}. Make the result again."
        ) from error
