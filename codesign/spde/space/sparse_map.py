"""Applies a SciPy sparse matrix to tensors."""

import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag


class SparseMap:
    """A real sparse matrix that acts on tensors on their own device, with gradients."""

    def __init__(self, matrix: sparse.sparray, device: torch.device, dtype: torch.dtype) -> None:
        rows = sparse.csr_array(matrix)
        self.columns = torch.tensor(rows.indices, dtype=torch.int64, device=device)
        self.starts = torch.tensor(rows.indptr[:-1], dtype=torch.int64, device=device)
        self.values = torch.tensor(rows.data, dtype=dtype, device=device)

    def __call__(self, values: Tensor) -> Tensor:
        """Apply the matrix along the last dimension of `values`."""
        table = values.reshape(-1, values.shape[-1]).T.contiguous()
        # embedding_bag multiplies a CSR matrix by a dense one, and unlike torch.sparse it is a stable interface.
        products = embedding_bag(self.columns, table, self.starts, mode="sum", per_sample_weights=self.values)
        return products.T.reshape(*values.shape[:-1], -1)
