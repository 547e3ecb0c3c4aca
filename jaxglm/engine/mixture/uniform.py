"""Uniform numbers as a plain elementwise function of a key and a counter.

On a CPU, `jax.random` runs its cipher as a loop of small kernels, which for the few hundred numbers
of one pass of a sampler costs more than everything else. Written out, it compiles into one kernel.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def threefry(key: Any, first: Array, second: Array) -> tuple[Array, Array]:
    """The 20-round Threefry-2x32 cipher of Salmon et al. (2011), which JAX uses. All are uint32."""
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    x, y = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x += y
            y = ((y << bits) | (y >> (32 - bits))) ^ x
        x, y = x + keys[group % 3], y + keys[(group + 1) % 3] + group
    return x, y


def random_bits(key: Any, counter: Array, shape: tuple[int, ...]) -> Array:
    """Two uint32 for each place, different for each key and counter. `halves` gives them out.

    XLA computes the cipher once for each array that it fills, so where it can, it gets only one.
    """
    places = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    first, second = threefry(key, places, counter.astype(jnp.uint32))
    if not jax.enable_x64.value:
        return jnp.stack([first, second])
    return first.astype(jnp.uint64) << 32 | second.astype(jnp.uint64)


def halves(bits: Array) -> tuple[Array, Array]:
    if bits.dtype == jnp.uint32:
        return bits[0], bits[1]
    return (bits >> 32).astype(jnp.uint32), bits.astype(jnp.uint32)


def uniform(bits: Array, dtype: Any) -> Array:
    """Numbers strictly between 0 and 1."""
    digits = min(31, jnp.finfo(dtype).nmant)
    return ((bits >> (32 - digits)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-digits
