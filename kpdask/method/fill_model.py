"""What all the chunks of a result are made from."""

from typing import NamedTuple

from kpdask.geometry.numbering import Numbering
from kpdask.method.draws.drawing import Draws
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.fill import OutputRules
from kpdask.method.model.preparation import Preparation


class FillModel(NamedTuple):
    """It may be large, so tasks get it by reference."""

    preparation: Preparation
    numbering: Numbering
    ensemble: Ensemble
    rules: OutputRules
    draws: Draws | None
