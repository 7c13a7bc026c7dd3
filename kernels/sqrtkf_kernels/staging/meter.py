"""Makes a draft count the instructions that it runs, and say when it is due to be optimised.

A count, unlike a time, is the same in every run. So the first run of a program optimises all
that later ones would.
"""

from __future__ import annotations

import re

from .calls import ANY_DUE, Field

_RUNS_THAT_REPAY = 100_000
"""How often a draft runs each of its instructions, on average, before it is optimised.

Optimising one takes as long as running it some 500,000 times. A fifth of that is enough, since
every later process gains too.
"""
_FEWEST_COUNTED = 12
"""A block of fewer instructions is counted only if it ends a loop."""

_BLOCK = re.compile(r"^\S+:\n(?:  .*\n)+", re.MULTILINE)
"""A label and its instructions."""

# Each call keeps its own count and adds it to the kernel's at the end, so threads lose nothing.
_START = """\
  %work = alloca i64
  store i64 0, ptr %work
"""
_COUNT = """\
  %before{0} = load i64, ptr %work
  %after{0} = add i64 %before{0}, {1}
  store i64 %after{0}, ptr %work
"""
_END = """\
  call void @charge(ptr %work)
"""
_CHARGE = """
@{name} = external global i64
@{any_due} = external global i64

define internal void @charge(ptr %work) nounwind {{
  %done = load i64, ptr %work
  %total = getelementptr i64, ptr @{name}, i64 {work}
  %before = atomicrmw add ptr %total, i64 %done monotonic
  %after = add i64 %before, %done
  %was_below = icmp sle i64 %before, {limit}
  %is_above = icmp sgt i64 %after, {limit}
  %becomes_due = and i1 %was_below, %is_above
  br i1 %becomes_due, label %due, label %end
due:
  %flag = getelementptr i64, ptr @{name}, i64 {is_due}
  store atomic i64 1, ptr %flag release, align 8
  store atomic i64 1, ptr @{any_due} release, align 8
  br label %end
end:
  ret void
}}
"""


def with_meter(source: str, name: str) -> str:
    """The IR of the kernel of this name, with the counting added."""
    charge = _CHARGE.format(
        name=name,
        any_due=ANY_DUE,
        work=Field.WORK.value,
        is_due=Field.IS_DUE.value,
        limit=_RUNS_THAT_REPAY * source.count("\n"),
    )
    return _BLOCK.sub(_counted, source) + charge


def _counted(block: re.Match[str]) -> str:
    label, *instructions, last = block.group().splitlines(keepends=True)
    if label.startswith("setup"):
        instructions.insert(0, _START)
    if len(instructions) >= _FEWEST_COUNTED or "!llvm.loop" in last:
        instructions.append(_COUNT.format(block.start(), len(instructions)))
    if last.startswith("  ret "):
        instructions.append(_END)
    return "".join([label, *instructions, last])
