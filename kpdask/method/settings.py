"""The options that shape a fit, as the user gives them and as the method reads them."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import field
from functools import partial
from typing import TYPE_CHECKING, Any

from kpdask.basics import Shape
from kpdask.errors import OptionError
from kpdask.method.effort import HIGH, LOW, NORMAL, Effort
from kpdask.options import Options, option, parse_sizes, whole_number

if TYPE_CHECKING:
    import numpy as np

    from kpdask.kernels.streams import Stream

AUTO = "auto"
PAPER = "paper"
DEBIASED = "debiased"
SPECTRAL = "spectral"
NONE = "none"
SQRT = "sqrt"
LOG = "log"
TRANSFORMS = (NONE, SQRT, LOG)
NUMBER = "number"
CLASS = "class"
COUNTER = "counter"
CIRCLE = "angle"
KINDS = (NUMBER, CLASS, COUNTER, CIRCLE)

Blocks = str | Sequence[int] | Sequence[Sequence[int]] | Sequence[str]

_GROUP = "Method"
# A cell's fold is kept in one byte.
_MOST_FOLDS = 255
_positive = partial(whole_number, least=1)


def _min_side(flag: str, value: Any) -> float:
    if not (isinstance(value, numbers.Real) and float(value) >= 1):
        raise OptionError(f"{flag} must be a number, 1 or more, not {value!r}.")
    return float(value)


def _names(_flag: str, value: Any) -> tuple[str, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        return (str(value),)
    return tuple(map(str, value))


def _kinds(flag: str, value: Any) -> dict[str, str] | None:
    """From a mapping, or from texts such as smokes=class. A name may itself hold an equals sign."""
    if isinstance(value, Mapping):
        pairs = [(str(name), kind) for name, kind in value.items()]
    else:
        pairs = [text.rpartition("=")[::2] for text in _names(flag, value)]
    kinds: dict[str, str] = {}
    for name, kind in pairs:
        if not name or kind not in KINDS:
            given = f"{name}={kind}" if name else kind
            raise OptionError(f"{flag} needs NAME={'|'.join(KINDS)}, as in {flag} cover=class, not {given!r}.")
        if kinds.setdefault(name, kind) != kind:
            raise OptionError(f"{flag} calls {name!r} both {kinds[name]} and {kind}. Give it one kind.")
    return kinds or None


def _parse_weights(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{text!r} needs numbers with commas between them, as in 1,2,1.") from None


def _weights(flag: str, weights: Any) -> tuple[float, ...]:
    given = list(weights) if hasattr(weights, "__iter__") else []
    if not given or not all(isinstance(w, numbers.Real) and 0 < float(w) < math.inf for w in given):
        raise OptionError(f"{flag} needs a positive number for each term, as in 2,1,1, not {weights!r}.")
    return tuple(float(weight / max(given)) for weight in given)


class SeedOptions(Options):
    seed: int = option(
        _GROUP, "Seed of every random draw.", "N", default=0, text=int, check=partial(whole_number, least=0)
    )


class RankingOptions(SeedOptions):
    """None leaves the choice to the method."""

    method: str = option(
        _GROUP, "auto tunes itself; paper is the published algorithm.", default=AUTO, text=(AUTO, PAPER)
    )
    block: Blocks | None = option(
        _GROUP,
        "A block shape to use, such as 16x32, in place of a search.",
        "AxB",
        default=None,
        text=parse_sizes,
        repeatable=True,
        gather=list,
    )
    min_side: float | None = option(
        _GROUP, "Try only blocks whose short side is at least this.", "S", default=None, text=int, check=_min_side
    )
    criterion: str | None = option(
        _GROUP,
        "How blocks are scored.  [default: debiased; spectral with --method paper]",
        default=None,
        text=(DEBIASED, SPECTRAL),
    )


class MethodOptions(RankingOptions):
    effort: str = option(
        _GROUP,
        "How hard to search. low is several times faster, and high may take ten times as long.",
        default=NORMAL,
        text=(LOW, NORMAL, HIGH),
    )
    rank: int | None = option(
        _GROUP, "The rank of each term.  [default: by validation]", "R", default=None, text=int, check=_positive
    )
    terms: int | None = option(
        _GROUP, "How many blocks to combine.  [default: by validation]", "D", default=None, text=int, check=_positive
    )
    folds: int | None = option(
        _GROUP,
        "The number of cross-validation folds.",
        "K",
        default=None,
        text=int,
        check=partial(whole_number, least=2, most=_MOST_FOLDS),
    )
    weights: Sequence[float] | None = option(
        _GROUP,
        "With --method paper, the weight of each term.  [default: equal]",
        "W,W,...",
        default=None,
        text=_parse_weights,
        check=_weights,
    )

    transform: str = option(
        _GROUP,
        "Fit the logarithms or the square roots of the data. auto does where that validates better.",
        default=AUTO,
        text=(AUTO, NONE, LOG, SQRT),
    )
    angle: str | Sequence[str] | None = option(
        _GROUP,
        "A column or variable in degrees on a circle, such as wind direction.",
        "NAME",
        default=None,
        repeatable=True,
        check=_names,
    )
    kind: Mapping[Any, str] | str | Sequence[str] | None = option(
        _GROUP,
        "What a column or variable is, in place of what is found: a number, class, counter or angle.",
        "NAME=KIND",
        default=None,
        repeatable=True,
        check=_kinds,
    )
    keep_outliers: bool = option(
        _GROUP, "Fit to every observed value, even one that looks like a spike.", default=False, text=bool
    )

    @property
    def named_kinds(self) -> dict[str, str]:
        """Those of --kind and of --angle together."""
        texts = [f"{name}={kind}" for name, kind in dict(self.kind or {}).items()]  # type: ignore[arg-type]
        return _kinds("--kind", texts + [f"{name}={CIRCLE}" for name in self.angle or ()]) or {}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method == PAPER and (self.named_kinds or self.transform in (LOG, SQRT)):
            raise OptionError(
                "--kind, --angle and --transform go with the default method. The paper's fits the data as they are."
            )
        if self.method == PAPER and self.effort != NORMAL:
            raise OptionError(
                "--effort goes with the default method. With the paper's, set --folds, --rank or --terms."
            )
        if self.weights and self.method != PAPER:
            raise OptionError("--weights goes with --method paper. The default method learns its weights.")
        if self.weights and self.terms not in (None, len(self.weights)):
            raise OptionError(
                f"--terms is {self.terms}, but --weights has {len(self.weights)} entries. Give one for each term."
            )


class Settings(MethodOptions):
    """The options, once the array's shape is known."""

    criterion: str = DEBIASED
    blocks: tuple[Shape, ...] = ()
    work: Effort = field(default_factory=Effort)
    inside: bool = False
    """As the option of the output: whether gaps at the edges are left."""
    has_unordered_rows: bool = False
    """Whether each row of a table is to be filled from its own cells alone. The one block is then a row."""

    @property
    def names_terms(self) -> bool:
        """Whether the user has said which Kronecker products to fit, in place of the default search."""
        if self.has_unordered_rows:
            return False
        return bool(self.blocks or self.rank or self.terms)

    def random(self, stream: "Stream") -> "np.random.Generator":
        """A generator that depends on the seed and the stream alone, not on what was drawn before."""
        import numpy as np

        return np.random.default_rng([self.seed, *stream])
