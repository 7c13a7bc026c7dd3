"""The array algorithms of Park and Kailath (1995), and the parts to make others from."""

from ._algebra import IDENTITY, ZERO
from ._builder import Builder, Stage
from ._csrf import Csrf
from ._csrf_cases import CsrfCase1, CsrfCase2
from ._csrf_split import CsrfSplit
from ._esrcf import Esrcf
from ._msrif import Msrif
from ._rows import C1, C2, I0, I1, I2, D, I2q, Row
from ._srcf import Srcf
from ._srcf_split import SrcfSplit
from ._srif import Srif
from ._srif_split import SrifSplit

__all__ = [
    "C1", "C2", "I0", "I1", "I2", "IDENTITY", "ZERO", "Builder", "Csrf", "CsrfCase1", "CsrfCase2",
    "CsrfSplit", "D", "Esrcf", "I2q", "Msrif", "Row", "Srcf", "SrcfSplit", "Srif", "SrifSplit",
    "Stage",
]  # fmt: skip
