"""Games and environments of other libraries. Each library is an extra, and is imported only when it is used."""

from mfoml_torch.interop.gymnasium import to_gymnasium
from mfoml_torch.interop.mfglib import from_mfglib, to_mfglib
from mfoml_torch.interop.openspiel import from_openspiel, to_openspiel
from mfoml_torch.interop.pettingzoo import from_pettingzoo, to_pettingzoo

__all__ = [
    "from_mfglib",
    "from_openspiel",
    "from_pettingzoo",
    "to_gymnasium",
    "to_mfglib",
    "to_openspiel",
    "to_pettingzoo",
]
