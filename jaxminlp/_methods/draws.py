"""Random numbers cheap enough to draw for every coordinate of every candidate.

On a CPU, threefry costs more than many models do, and compiles a loop at each use. These are a
keyed hash of the element's position, which fuses into whatever reads it. A key here is a JAX
key or the result of `derive`; (2, lanes) words give each lane numbers that no other lane affects.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._kernels.instructions import mix_bits
from jaxminlp._model.arrays import Array

_GOLDEN = np.uint32(0x9E3779B9)


def derive(key: Array, stream: Array) -> Array:
    """The key of one of many independent streams, like ``jax.random.fold_in``."""
    first, second = words(key)
    salt = mix_bits((jnp.asarray(stream).astype(np.uint32) + 1) * _GOLDEN)
    salt = jnp.broadcast_to(salt, (2, *first.shape))
    return mix_bits(mix_bits(jnp.stack([first, ~second]) ^ salt) + jnp.stack([second, first]))


def uniform(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Uniform numbers strictly between 0 and 1, with 23 random bits each."""
    return uniform_at(key, _positions(key, shape), dtype)


def below(key: Array, shape: tuple[int, ...], limit: Array) -> Array:
    """Uniform int32 numbers in ``range(limit)``."""
    return below_at(key, _positions(key, shape), limit)


def uniform_at(key: Array, positions: Array, dtype: np.dtype) -> Array:
    """The numbers of `uniform` at some uint32 positions."""
    return ((_bits(key, positions) >> 9).astype(np.int32).astype(dtype) + 0.5) * 2.0**-23


def below_at(key: Array, positions: Array, limit: Array) -> Array:
    return (_bits(key, positions) % jnp.asarray(limit).astype(np.uint32)).astype(np.int32)


def _positions(key: Array, shape: tuple[int, ...]) -> Array:
    counted = (*shape[:-1], 1) if words(key)[0].ndim else shape
    return jax.lax.iota(np.uint32, math.prod(counted)).reshape(counted)


def _bits(key: Array, positions: Array) -> Array:
    first, second = (jax.lax.broadcast_to_rank(word, positions.ndim) for word in words(key))
    return mix_bits(mix_bits(positions * _GOLDEN + first) ^ second)


def words(key: Array) -> tuple[Array, Array]:
    data = jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    return data[0], data[-1]
