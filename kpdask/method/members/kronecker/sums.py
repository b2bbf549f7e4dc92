"""A sum of terms as a member, and its form in the result store. Every saved name is part of that format."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from math import lcm
from typing import Any, ClassVar, Self

import numpy as np

from kpdask.basics import Shape, format_shape
from kpdask.engine.cells import VALUES, Cells
from kpdask.engine.core import Engine
from kpdask.geometry.configuration import Configuration
from kpdask.method.members.kronecker.diagonal import DiagonalFactors
from kpdask.method.members.kronecker.factor_noise import TermNoise
from kpdask.method.members.kronecker.factors import Factors, Mixture
from kpdask.method.members.kronecker.pattern import PatternFactors, RegressedPrior
from kpdask.method.members.kronecker.term import Stored, Term
from kpdask.method.members.kronecker.transfer import transfer_terms
from kpdask.method.model.member import Estimate, FactorNoise, Member, Query, Saved, whole_numbers

_FACTORS = ("mean", "seen", "second", "noise")
_DIAGONAL = ("variances", "counts")
_PATTERN = ("embedding", "usual_count")
_REGRESSED = ("slopes", "covariance", "slope_covariance")
_PRIORS = ("row_prior", "column_prior")
_MIXTURE = ("share", "mean", "covariance", "noise")
# No fit writes more, so a store that holds more is damaged.
_LONGEST_SIDE = 2**48
_MOST_SHIFTS = 4096


@dataclass(frozen=True)
class KroneckerSum(Member):
    """One term, or a hybrid: terms that were each fitted to what the others left."""

    kind: ClassVar[str] = "kronecker"

    terms: tuple[Term, ...]

    @property
    def label(self) -> str:
        return " + ".join(map(_label, self.terms))

    @property
    def needs_cells(self) -> bool:
        return any(term.stored is None for term in self.terms)

    def estimate(self, cells: Cells, query: Query) -> Estimate:
        return add_terms(term.estimate(cells, query) for term in self.terms)

    def misfit(self, shape: Shape) -> str:
        """A block that spans a whole axis knows each index on it, and no others."""
        for fitted in (term.configuration for term in self.terms):
            sides = zip(fitted.block, fitted.shape, shape, strict=True)
            if any(1 < side == old and new != old for side, old, new in sides):
                return (
                    f"The model's block {format_shape(fitted.block)} spans a whole axis of the "
                    f"{format_shape(fitted.shape)} array that it was fitted to"
                )
        return ""

    def freed_along(self, axis: int) -> Self:
        return replace(self, terms=tuple(_freed(term, axis) for term in self.terms))

    def cycle_along(self, axis: int) -> int:
        return lcm(*(term.configuration.block[axis] for term in self.terms))

    def transferred(self, engine: Engine, old: Cells, new: Cells) -> Self:
        return replace(self, terms=transfer_terms(engine, old, new, self.terms))

    def factor_noise(self, cells: Cells) -> tuple[FactorNoise, ...]:
        """The errors of a shifted term are local, like those of any smoother."""
        return tuple(TermNoise.of(term, cells) for term in self.terms if term.stored)

    def save(self, names: Iterator[str], cells: Cells) -> Saved:
        saved = Saved({"terms": []}, {}, {})
        for term, name in zip(self.terms, names, strict=False):
            if term.stored:
                saved.pieces[f"{name}_rows"] = (term.stored.name, len(term.pieces))
            elif term.column != VALUES:
                saved.pieces[f"{name}_values"] = (term.column, len(cells.staged.tiling))
            saved.record["terms"].append(_describe(name, term))
            saved.arrays.update(_arrays(name, term.factors))
        return saved

    @classmethod
    def load(cls, record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], shape: Shape) -> Self:
        if not record["terms"]:
            raise ValueError("a sum has no terms")
        return cls(tuple(_term(shape, term, arrays) for term in record["terms"]))


def terms_of(members: Iterable[Member]) -> list[Term]:
    return [term for member in members if isinstance(member, KroneckerSum) for term in member.terms]


def is_ordinary(member: Member) -> bool:
    """Whether it is ordinary low rank, to which the order of rows and columns means nothing."""
    terms = terms_of([member])
    return bool(terms) and all(term.configuration.is_flattening for term in terms)


def add_terms(estimates: Iterable[Estimate]) -> Estimate:
    """The last term's variance stands for the sum's, as its noise is what all the terms leave."""
    remaining = iter(estimates)
    total = next(remaining)
    for estimate in remaining:
        total = Estimate(total.mean + estimate.mean, estimate.variance, total.seen | estimate.seen)
    return total


def _freed(term: Term, axis: int) -> Term:
    """Ordinary low rank is one model whichever side is called the block, so any axis can go to the grid."""
    old = term.configuration
    if term.shifts > 1 or old.block[axis] == 1 or not old.is_flattening:
        return term
    return replace(term, configuration=replace(old, block=old.grid, rows_are_blocks=not old.rows_are_blocks))


def _label(term: Term) -> str:
    block = format_shape(term.configuration.block)
    if isinstance(term.factors, PatternFactors):
        return f"{block} with its pattern"
    return f"{block} shifted" if term.shifts > 1 else block


def _describe(name: str, term: Term) -> dict[str, Any]:
    return {
        "name": name,
        "block": term.configuration.block,
        "rows_are_blocks": term.configuration.rows_are_blocks,
        "shifts": term.shifts,
        "piece": term.stored.piece if term.stored else None,
        "on_residual": term.column != VALUES,
        "empty_row_gain": term.factors.empty_row_gain,
        "clip": getattr(term.factors, "clip", None),
        "pattern": isinstance(term.factors, PatternFactors),
        "changes": term.changes,
        "stopped": term.stopped,
    }


def _arrays(name: str, factors: Factors) -> dict[str, np.ndarray]:
    arrays = {f"{name}_{key}": getattr(factors, key, None) for key in (*_FACTORS, *_DIAGONAL, *_PATTERN)}
    if isinstance(factors, PatternFactors):
        arrays |= {f"{name}_regressed_{key}": getattr(factors.regressed, key) for key in _REGRESSED}
    for prior in _PRIORS:
        arrays |= {f"{name}_{prior}_{key}": getattr(getattr(factors, prior), key, None) for key in _MIXTURE}
    return {key: array for key, array in arrays.items() if array is not None}


def _term(shape: Shape, record: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Term:
    name = record["name"]
    block = whole_numbers(record, "block", 1, _LONGEST_SIDE)
    shifts = whole_numbers(record, "shifts", 1, _MOST_SHIFTS)
    piece = None if record["piece"] is None else whole_numbers(record, "piece", 1, _LONGEST_SIDE)
    configuration = replace(Configuration.of(shape, block), rows_are_blocks=record["rows_are_blocks"])
    is_shifted = shifts > 1
    is_stored = piece is not None
    axes_agree = len(block) == len(shape) and (piece is None or len(piece) == len(shape))
    # The rows of a term are stored unless it is shifted.
    if not axes_agree or is_shifted == is_stored:
        raise ValueError("a term's block, pieces and shifts do not fit each other")
    if not 0 <= record["empty_row_gain"] <= 1 or (is_shifted and not configuration.rows_are_blocks):
        raise ValueError("a term's rows are impossible")
    parts: dict[str, Any] = {key: arrays.get(f"{name}_{key}") for key in _FACTORS}
    for prior in _PRIORS:
        if f"{name}_{prior}_share" in arrays:
            parts[prior] = Mixture(*(arrays[f"{name}_{prior}_{key}"] for key in _MIXTURE))
    factors: Factors
    if record.get("pattern"):
        parts |= {key: arrays[f"{name}_{key}"] for key in _PATTERN}
        regressed = RegressedPrior(*(arrays[f"{name}_regressed_{key}"] for key in _REGRESSED))
        factors = PatternFactors(**parts, empty_row_gain=record["empty_row_gain"], regressed=regressed)
    elif record.get("clip") is None:
        factors = Factors(**parts, empty_row_gain=record["empty_row_gain"])
    else:
        parts |= {key: arrays[f"{name}_{key}"] for key in _DIAGONAL}
        factors = DiagonalFactors(**parts, empty_row_gain=record["empty_row_gain"], clip=record["clip"])
    factors.check(configuration.columns)
    stored = Stored(f"{name}_rows", piece) if piece else None
    column = f"{name}_values" if record["on_residual"] else VALUES
    return Term(configuration, factors, shifts, column, 0, stored, tuple(record["changes"]), record["stopped"])
