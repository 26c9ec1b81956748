"""Standard normal numbers, as a function of a key and of their place."""

import numpy as np
import torch
from torch import Tensor

from codesign.primitives import Primitive
from codesign.space.domain import Domain

BLOCK_NUMBERS = 1 << 16


def standard_normal(key: tuple[int, ...], rows: range, columns: int, domain: Domain) -> Tensor:
    """Draw rows of the endless standard normal matrix that a key defines."""
    return fill_normal(domain.tensor(0), key, rows, columns)


@Primitive
def source_of(like: Tensor) -> str:
    """Name what draws numbers like that tensor's. Each source draws its own from the same key."""
    return f"PyTorch on {like.device.type}"


@Primitive
def fill_normal(like: Tensor, key: tuple[int, ...], rows: range, columns: int) -> Tensor:
    """Draw the rows on the device and in the precision of a tensor. PyTorch seeds them block by block."""
    height = max(1, BLOCK_NUMBERS // columns)
    blocks = range(rows.start // height, (rows.stop - 1) // height + 1)
    numbers = like.new_empty(len(blocks), height, columns)
    if not numbers.is_meta:
        generator = torch.Generator(like.device)
        for block, out in zip(blocks, numbers, strict=True):
            generator.manual_seed(seed_of((*key, block)))
            out.normal_(generator=generator)
    return numbers.flatten(0, 1)[rows.start % height :][: len(rows)]


def seed_of(key: tuple[int, ...]) -> int:
    return int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0])
