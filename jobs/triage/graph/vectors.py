"""Texts as bags of hashed terms: small to store, and quick to weigh by the thousand."""

import zlib
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

SLOTS = 1 << 20
# `part` tells a title's terms from a body's, so that each part is weighed on its own.
_TERM = np.dtype([("slot", "<u4"), ("part", "u1"), ("count", "u1")])

Floats = NDArray[np.float32]
Slots = NDArray[np.uint32]


def pack(parts: Sequence[Iterable[str]]) -> bytes:
    counts = Counter(
        (zlib.crc32(term.encode(errors="replace"), part) % SLOTS, part)
        for part, terms in enumerate(parts)
        for term in terms
    )
    return np.array([(*term, min(n, 255)) for term, n in counts.items()], dtype=_TERM).tobytes()


class Corpus:
    """Packed texts as TF-IDF vectors. The dot product of two is their parts' weighted cosine."""

    def __init__(self, packed: Sequence[bytes], part_weights: Sequence[float]) -> None:
        self._part_weights = np.array(part_weights, dtype=np.float32)
        terms = np.frombuffer(b"".join(packed), dtype=_TERM)
        lengths = [len(text) // _TERM.itemsize for text in packed]
        self._starts = np.cumsum([0, *lengths])
        self._owners = np.repeat(np.arange(len(packed), dtype=np.int32), lengths)
        self._slots: Slots = terms["slot"].copy()
        holders = np.bincount(self._slots, minlength=SLOTS)
        self._rarity = (1 + np.log((1 + len(packed)) / (1 + holders))).astype(np.float32)
        self._values = self._weigh(terms, self._owners)

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, position: int) -> tuple[Slots, Floats]:
        span = slice(self._starts[position], self._starts[position + 1])
        return self._slots[span], self._values[span]

    def vector(self, packed: bytes) -> tuple[Slots, Floats]:
        """Weigh a text that is not in the corpus."""
        terms = np.frombuffer(packed, dtype=_TERM)
        return terms["slot"], self._weigh(terms, np.zeros(len(terms), dtype=np.int32))

    def likeness(self, packed: bytes) -> Floats:
        """Return the text's dot product with each text of the corpus."""
        slots, values = self.vector(packed)
        wanted = np.zeros(SLOTS, dtype=np.float32)
        wanted[slots] = values
        shared = np.flatnonzero((wanted > 0)[self._slots])
        products = wanted[self._slots[shared]] * self._values[shared]
        return np.bincount(self._owners[shared], products, len(self)).astype(np.float32)

    def _weigh(self, terms: NDArray[np.void], owners: NDArray[np.int32]) -> Floats:
        values = (1 + np.log(terms["count"], dtype=np.float32)) * self._rarity[terms["slot"]]
        groups = owners * len(self._part_weights) + terms["part"]
        squares = np.bincount(groups, values**2).astype(np.float32)
        weighed: Floats = values * np.sqrt(self._part_weights[terms["part"]] / squares[groups])
        return weighed
