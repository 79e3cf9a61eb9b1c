"""Spread replicates over workers without letting the workers affect the numbers."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from rich.console import Console
from rich.progress import track


@dataclass(frozen=True)
class Runner:
    """Runs simulations through joblib, on whichever backend is configured."""

    seed: int
    jobs: int = -1
    quick: bool = False  # a few replicates in a few cells, to check that the code runs

    def __call__(
        self,
        simulate: Callable[..., np.ndarray],
        cells: Sequence[tuple[Any, ...]],
        replicates: int,
        block: int = 500,
    ) -> dict[tuple[Any, ...], np.ndarray]:
        """Join, for each cell, the results of ``simulate(rng, size, *cell)`` in blocks.

        A block's random numbers depend on the seed, the function, the cell and the
        block's position, and on nothing else.
        """
        if self.quick:
            cells, replicates, block = (
                cells[:2],
                min(max(replicates // 25, 1), 4 * block),
                block // 4 + 1,
            )
        tasks = [(cell, done) for cell in cells for done in range(0, replicates, block)]

        def job(cell: tuple[Any, ...], done: int) -> Any:
            key = zlib.crc32(f"{simulate.__name__} {cell}".encode())
            rng = np.random.default_rng([self.seed, key, done])
            return delayed(simulate)(rng, min(block, replicates - done), *cell)

        results = Parallel(self.jobs, return_as="generator")(job(*task) for task in tasks)
        blocks: dict[tuple[Any, ...], list[np.ndarray]] = {cell: [] for cell in cells}
        shown = track(results, simulate.__name__, len(tasks), console=Console(stderr=True))
        for result, (cell, _) in zip(shown, tasks, strict=True):
            blocks[cell].append(result)
        return {cell: np.concatenate(parts) for cell, parts in blocks.items()}
