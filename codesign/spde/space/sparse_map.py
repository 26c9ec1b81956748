"""A sparse matrix that acts on tensors, on their device and differentiably."""

import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag


class SparseMap:
    def __init__(self, matrix: sparse.sparray, device: torch.device, dtype: torch.dtype) -> None:
        rows = sparse.csr_array(matrix)
        self.columns = torch.tensor(rows.indices, dtype=torch.int64, device=device)
        self.starts = torch.tensor(rows.indptr[:-1], dtype=torch.int64, device=device)
        self.values = torch.tensor(rows.data, dtype=dtype, device=device)

    def __call__(self, values: Tensor) -> Tensor:
        """Along the last dimension."""
        table = values.reshape(-1, values.shape[-1]).T.contiguous()
        # This is the product of a sparse and a dense matrix, and unlike torch.sparse it is no beta.
        products = embedding_bag(self.columns, table, self.starts, mode="sum", per_sample_weights=self.values)
        return products.T.reshape(*values.shape[:-1], -1)
