"""All vector and compiler plumbing.

A kernel is an ordinary Python function over staged values. It runs once, and each operation writes
the instructions for the `Target` at hand, which LLVM compiles. One source thus serves real and
complex numbers, three precisions, constant and run-time sizes, vectors down a column and one
problem in each lane.
"""

from .arguments import integer_argument, report, take_count
from .calls import Call, Kernel
from .compiler import Recipe, recipe
from .exponents import log_of, logarithm, power_near, power_near_root, split_exponent
from .flow import (
    Cell,
    Rows,
    backwards,
    first_lane,
    rarely,
    remark,
    rolled,
    section,
    span,
    stop,
    stop_unless_zero,
    strips,
    total,
    when,
    written_out,
)
from .integers import (
    Condition,
    Int,
    Size,
    anywhere,
    counting_from,
    if_less,
    larger,
    negate,
    round_up,
    smaller,
)
from .matrix import Matrix, TupleArray
from .numbers import as_real, maximum, minimum, select
from .reals import Number
from .routines import routine
from .streams import NumberKind, Record, Stream
from .targets import Target, vector_width
from .team import helpers, shared_strips
from .trace import target

__all__ = [
    "Call", "Cell", "Condition", "Int", "Kernel", "Matrix", "Number", "NumberKind", "Recipe",
    "Record", "Rows", "Size", "Stream", "Target", "TupleArray", "anywhere", "as_real", "backwards",
    "counting_from", "first_lane", "helpers", "if_less", "integer_argument", "larger", "log_of",
    "logarithm", "maximum", "minimum", "negate", "power_near", "power_near_root", "rarely",
    "recipe", "remark", "report", "rolled", "round_up", "routine", "section", "select",
    "shared_strips", "smaller", "span", "split_exponent", "stop", "stop_unless_zero", "strips",
    "take_count", "target", "total", "vector_width", "when", "written_out",
]  # fmt: skip
