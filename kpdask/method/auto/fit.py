"""The default method: prepare the data, hold cells out, let each kind of member propose fits, and blend the best."""

from collections.abc import Sequence
from dataclasses import replace

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.method.auto.blend.assembly import blend_candidates
from kpdask.method.auto.blend.class_weights import weigh_clues
from kpdask.method.auto.blend.gap_depth import allow_for_copies, allow_for_depth
from kpdask.method.auto.blend.held_out_errors import judge, measure_misses, widening_for
from kpdask.method.auto.blend.plain_fills import winning_baseline
from kpdask.method.auto.holdout.edges import blind_to_edges
from kpdask.method.auto.holdout.survey import hold_out_like_gaps
from kpdask.method.auto.predictors.choice import with_predictors
from kpdask.method.auto.prepare.columns import Metadata
from kpdask.method.auto.prepare.data import ConstantData, prepare_data
from kpdask.method.auto.prepare.rule_search import find_rules
from kpdask.method.auto.proposals import propose, refit
from kpdask.method.model.blend import Blend
from kpdask.method.model.layers import Layers
from kpdask.method.outcome import Outcome
from kpdask.method.settings import Settings


def fit_auto(
    engine: Engine,
    given: Cells,
    settings: Settings,
    metadata: Metadata | None = None,
    predictors: Sequence[Layers] = (),
) -> Outcome:
    metadata = metadata or Metadata()
    data = prepare_data(engine, given, settings, metadata)
    if isinstance(data, ConstantData):
        return Outcome(Blend(fallback_variance=0.0), data.preparation)
    data, gains = with_predictors(engine, data, settings, metadata, predictors)

    training, survey = hold_out_like_gaps(engine, data.prepared, settings, data.gaps, metadata.unused)
    blinded = blind_to_edges(training, data.prepared.preparation)
    if blinded is not None:
        data = data.prepared_anew(engine, blinded)
        training, survey = hold_out_like_gaps(engine, data.prepared, settings, data.gaps, metadata.unused)
    preparation = data.prepared.preparation
    proposal = propose(training)
    blended = blend_candidates(training, proposal, preparation.separate)
    misses = measure_misses(blended.training, data.prepared, data.profile, blended.estimate)
    baseline = None if settings.names_terms else winning_baseline(misses, preparation)
    verdict = judge(misses.under(baseline), data.profile, data.outliers, preparation.axes.column is not None)
    ensemble = replace(refit(blended.training, blended.ensemble), baseline=baseline)
    verdict = allow_for_depth(verdict, blended.training, ensemble, blended.estimate.variance)
    verdict = allow_for_copies(verdict, data.prepared)
    rules = find_rules(engine, given, settings, preparation.axes, metadata)
    classes = weigh_clues(blended.training, data.prepared, misses.under(baseline), data.classes, rules)

    return Outcome(
        ensemble=replace(ensemble, rules=rules, classes=classes),
        preparation=replace(preparation, widening=widening_for(misses, preparation.form)),
        verdict=replace(verdict, oversized_gaps=survey.oversized),
        restaged=data.restaged,
        selection=proposal.selection,
        residual=proposal.residual,
        trials=proposal.trials + blended.trials,
        outliers=int(data.outliers.sum()),
        first_outliers=data.first_outliers,
        stuck=data.stuck,
        gains=gains,
    )
