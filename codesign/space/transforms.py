"""Applies a matrix along each axis of a field on a grid."""

from torch import Tensor


def transform(values: Tensor, transposed: Tensor, dim: int) -> Tensor:
    """Apply a matrix, given as its transpose, along the negative dimension `dim`."""
    if dim == -1:
        rows = values.reshape(-1, values.shape[-1])  # torch 2.6 cannot export the product with more dimensions
        return (rows @ transposed).view(*values.shape[:-1], transposed.shape[1])
    return (transposed.T @ values.flatten(dim + 1)).unflatten(-1, values.shape[dim + 1 :])


def transform_axes(values: Tensor, transposed: list[Tensor]) -> Tensor:
    """Apply one matrix, given as its transpose, along each of the last dimensions."""
    for dim, matrix in enumerate(transposed, start=-len(transposed)):
        values = transform(values, matrix, dim)
    return values
