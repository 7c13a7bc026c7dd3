"""Builds an exported filter with `driver.c`, and runs it here or on an emulated board."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import sqrtkf

_HERE = Path(__file__).parent
STRICT = ("-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wdouble-promotion")
_SECONDS = 300


class Machine(NamedTuple):
    compiler: tuple[str, ...]
    linking: tuple[str, ...] = ("-lm",)
    emulator: tuple[str, ...] = ()

    def missing(self) -> str | None:
        """A program that it needs and that is not on the path."""
        programs = self.compiler[0], *self.emulator[:1]
        return next((name for name in programs if shutil.which(name) is None), None)


HOST = Machine((os.environ.get("CC", "cc"), "-std=c99", "-O2"))
BOARD = Machine(
    compiler=(
        "arm-none-eabi-gcc", "-std=c99", "-Os", "-DON_BOARD",
        "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16",
    ),
    linking=(
        str(_HERE / "board.c"), "--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", "-lm",
    ),
    emulator=(
        "qemu-system-arm", "-machine", "mps2-an386", "-nographic", "-monitor", "none",
        "-nic", "none", "-semihosting", "-kernel",
    ),
)  # fmt: skip
"""Its processor has single precision in hardware, and double precision in software."""


class Steps(NamedTuple):
    """The estimates are those after each update."""

    updated: Any
    """Each update's status."""
    predicted: Any
    distance: Any
    mean: Any
    cov: Any
    stack: int
    """The most bytes that the filter took, on the board alone."""


class Program:
    def __init__(self, machine: Machine, model: Any, folder: Path, **options: Any) -> None:
        """The options are those of `export_c`, but for the name."""
        self._machine = machine
        self._folder = folder
        self._n = model.n
        header, source = sqrtkf.export_c(model, folder, **options)
        self.source = source.read_text("utf-8")
        is_single = re.search(r"typedef float \w+_real", header.read_text("utf-8"))
        self._dtype = np.dtype(np.float32 if is_single else np.float64)

        self._call(*machine.compiler, *STRICT, "-c", source.name, "-o", "kalman.o")
        driver = "-I.", str(_HERE / "driver.c"), "kalman.o"
        self._call(*machine.compiler, *driver, *machine.linking, "-o", "driver.exe")

    def _call(self, *command: str) -> str:
        done = subprocess.run(
            command,
            cwd=self._folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=_SECONDS,
        )
        if done.returncode:
            raise OSError(f"{command[0]} gave {done.returncode}: {done.stdout}{done.stderr}")
        return done.stdout

    def code_bytes(self) -> int:
        """On the board."""
        _, figures = self._call("arm-none-eabi-size", "kalman.o").splitlines()
        return int(figures.split()[0])

    def run(self, y: Any, inputs: Any = None) -> Steps:
        """Update and predict for each row of y."""
        columns = [np.reshape(each, (len(y), -1)) for each in (y, inputs) if each is not None]
        np.hstack(columns).astype(self._dtype).tofile(self._folder / "in.bin")
        stack = self._call(*self._machine.emulator, str((self._folder / "driver.exe").resolve()))

        n = self._n
        rows = np.fromfile(self._folder / "out.bin", self._dtype).reshape(len(y), 3 + n + n * n)
        updated, predicted, distance = rows[:, :3].T
        cov = rows[:, 3 + n :].reshape(-1, n, n)
        return Steps(updated, predicted, distance, rows[:, 3 : 3 + n], cov, int(stack))
