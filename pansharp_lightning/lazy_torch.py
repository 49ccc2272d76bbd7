"""`torch` and `Tensor` for the modules that also serve NumPy arrays, where importing torch would be waste.

It takes over a second and 200 MB. Here it is imported when the first of its names is used. So such a module
must use none while it is itself imported, and tells the two apart by `isinstance(image, np.ndarray)`.
"""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, ForwardRef

__all__ = ["Device", "Tensor", "torch"]

if TYPE_CHECKING:
    import torch
    from torch import Tensor
    from torch import device as Device
else:

    def _from_torch(name: str) -> object:
        if name.startswith("__"):  # as doctest and inspect ask of every module
            raise AttributeError(name)
        return getattr(import_module("torch"), name)

    torch = ModuleType(f"{__name__}.torch")
    torch.__getattr__ = _from_torch
    Tensor, Device = ForwardRef("Tensor", module="torch"), ForwardRef("device", module="torch")
