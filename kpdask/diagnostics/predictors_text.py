"""What a result says of its predictors."""

from collections.abc import Mapping, Sequence
from typing import Any

from kpdask.method.model.layers import Layers
from kpdask.method.outcome import PredictorGain


def describe_predictors(
    predictors: Sequence[Layers], gains: Sequence[PredictorGain], names: Mapping[str, str], dims: Sequence[str]
) -> list[dict[str, Any]]:
    """`names` are those in the input, by coordinate."""
    by_name = {each.name: each for each in gains}
    records = []
    for layers in predictors:
        gain = by_name.get(layers.predictor)
        records.append(
            {
                "name": names[layers.predictor],
                "coordinate": layers.predictor,
                "dims": [dims[axis] for axis in layers.axes],
                "gaps": layers.gaps,
                "used": gain is not None and gain.is_used,
                "gain": 0.0 if gain is None else round(gain.gain, 4),
            }
        )
    return records


def predictors_line(summary: Mapping[str, Any]) -> str:
    return f"Predictors: {'; '.join(map(_in_words, summary['predictors']))}"


def _in_words(record: Mapping[str, Any]) -> str:
    name = record["name"]
    if record["gaps"]:
        name += f" ({record['gaps']:,} gaps)"
    if not record["used"]:
        return f"{name} gained nothing beyond chance, and is not used"
    if round(record["gain"], 2) <= 0:
        return f"{name} gained nothing on held-out cells, but is used where no cell is near"
    return f"{name} took {record['gain']:.0%} off the held-out RMSE"
