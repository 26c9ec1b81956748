"""Checks devices, copies arrays to them, and keeps their float32 products at full precision."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from torch import Tensor

from codesign.errors import InputError, require


def usable_device(name: str | torch.device) -> torch.device:
    """Return the named device, or raise an InputError if it cannot hold float64 tensors on this machine."""
    try:
        device = torch.zeros(1, dtype=torch.float64, device=name).device
    except Exception as error:  # each backend that is missing fails in its own way
        cause = str(error).strip().splitlines()[0][:120].rstrip(".")
        raise InputError(f"'{name}' cannot hold float64 tensors here ({cause}). Use cpu.", "device") from None
    require(device.type != "meta", "device", "meta holds no numbers. Use cpu.")
    return device


def upload(values: np.ndarray, device: torch.device) -> Tensor:
    """Copy an array to the device without waiting for the device's queued work."""
    tensor = torch.from_numpy(values)
    return (tensor.pin_memory() if device.type == "cuda" else tensor).to(device, non_blocking=True)


@contextmanager
def full_precision() -> Iterator[None]:
    """Keep TF32 and bfloat16 out of float32 matrix products inside the block.

    They carry about three digits, so their rounding would swamp one step's change of the state.
    """
    with ExitStack() as restore:
        try:
            setting = torch.get_float32_matmul_precision()
        except RuntimeError:  # the user set it per backend, and PyTorch forbids mixing the two interfaces
            for backend in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
                restore.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
                backend.fp32_precision = "ieee"
        else:
            if setting != "highest":
                restore.callback(torch.set_float32_matmul_precision, setting)
                torch.set_float32_matmul_precision("highest")
        yield
