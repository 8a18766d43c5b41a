"""Random numbers inside kernels, by Blackman and Vigna's xoshiro128**.

Passing numpy's Generator to a kernel costs 40 µs, which is as long as a small map's sweep. The four
words of 32 bits are held in 64, so nothing overflows when the JIT is off.
"""

from __future__ import annotations

import math

import numpy as np

from spfuse._kernels.jit import leaf

_WORD = 0xFFFFFFFF


def seeded(rng: np.random.Generator) -> np.ndarray:
    """A generator's state."""
    return rng.integers(1, _WORD, 4, np.int64)


@leaf
def uniform(state: np.ndarray) -> float:
    """Strictly between 0 and 1."""
    a, b, c, d = state[0], state[1], state[2] ^ state[0], state[3] ^ state[1]
    state[0], state[1], state[2] = a ^ d, b ^ c, c ^ (b << 9) & _WORD
    state[3] = (d << 11 | d >> 21) & _WORD
    word = b * 5 & _WORD
    return (((word << 7 | word >> 25) * 9 & _WORD) + 0.5) / (_WORD + 1)


@leaf
def normal(state: np.ndarray) -> float:
    """Box and Muller's."""
    return math.sqrt(-2 * math.log(uniform(state))) * math.cos(2 * math.pi * uniform(state))
