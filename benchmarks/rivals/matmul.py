"""The rate at which torch multiplies float32 matrices on this machine."""

import torch

from benchmarks.harness import timed


def flop_rate(rows: int, inner: int, columns: int, flops: float) -> float:
    """Operations a second, at best, over repeated products of this shape that add up to about `flops`."""
    device = "cuda" if torch.cuda.is_available() else "cpu"
    left, right = torch.randn(rows, inner, device=device), torch.randn(inner, columns, device=device)
    product, each = torch.empty(rows, columns, device=device), 2 * rows * inner * columns
    count = max(1, round(flops / each))

    def multiply() -> float:
        for _ in range(count):
            torch.matmul(left, right, out=product)
        # Reading the result waits for a GPU to finish.
        return product[0, 0].item()

    return count * each / timed(multiply, 3).seconds
