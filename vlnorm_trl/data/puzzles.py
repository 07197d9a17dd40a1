"""Generated CountDown puzzles in TinyZero's range that + and - alone can solve."""

import random
import zlib
from collections.abc import Sequence
from typing import NamedTuple

LARGEST_NUMBER = 99
TARGETS = range(10, 101)


class Puzzle(NamedTuple):
    nums: tuple[int, ...]
    target: int

    @property
    def key(self) -> tuple[tuple[int, ...], int]:
        """The same for every order of the numbers."""
        return tuple(sorted(self.nums)), self.target

    @property
    def held_out(self) -> bool:
        """True for a fixed tenth of all puzzles, so no seed can move a test puzzle into training."""
        return zlib.crc32(repr(self.key).encode()) % 10 == 0


def draw_puzzle(rng: random.Random, size: int, held_out: bool = False) -> Puzzle:
    while True:
        nums = tuple(rng.randint(1, LARGEST_NUMBER) for _ in range(size))
        puzzle = Puzzle(nums, sum(rng.choice((1, -1)) * number for number in nums))
        if puzzle.target in TARGETS and puzzle.held_out == held_out:
            return puzzle


def distinct_puzzles(count: int, sizes: Sequence[int], held_out: bool, seed: int = 0) -> list[Puzzle]:
    """`count` puzzles, no two the same in any order of their numbers."""
    rng = random.Random(seed)
    puzzles: dict[tuple[tuple[int, ...], int], Puzzle] = {}
    while len(puzzles) < count:
        puzzle = draw_puzzle(rng, sizes[len(puzzles) % len(sizes)], held_out)
        puzzles.setdefault(puzzle.key, puzzle)
    return list(puzzles.values())
