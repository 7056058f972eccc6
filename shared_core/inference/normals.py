"""Normal draws in bulk, for resamples whose cost is mostly the drawing."""

import numpy as np

from shared_core.base.arrays import Array

# Pairs made at a time, few enough to stay in the processor's cache.
PAIRS_AT_ONCE = 2**14


def bulk_normals(rng: np.random.Generator, shape: tuple[int, ...], spread: float = 1.0) -> Array:
    """Return independent normals with mean zero and standard deviation `spread`.

    This is the Box-Muller transform in single precision, where NumPy's logarithm and sine are
    vectorised. The values are good to seven digits and reach 6.7 standard deviations.
    """
    count = int(np.prod(shape))
    values = np.empty(count + count % 2)
    for first in range(0, count, 2 * PAIRS_AT_ONCE):
        pairs = values[first : first + 2 * PAIRS_AT_ONCE].reshape(2, -1)
        bits = rng.bit_generator.random_raw(pairs.shape[1]).view(np.uint32)
        radius, angle = bits.astype(np.float32).reshape(2, -1)
        radius += 0.5
        radius *= 2.0**-32
        np.log(radius, out=radius)
        radius *= -2
        np.sqrt(radius, out=radius)
        angle *= 2 * np.pi * 2.0**-32
        np.multiply(radius, np.cos(angle), out=pairs[0])
        np.multiply(radius, np.sin(angle, out=angle), out=pairs[1])
        if spread != 1:
            pairs *= spread
    return values[:count].reshape(shape)
