"""CSI as a sound receiver would measure it."""

import numpy as np


def room(count, subcarriers=16, tx=8, packets=1, seed=0):
    """``packets`` samples at each of ``count`` places: a direct path and two echoes, at 30 dB."""
    rng = np.random.default_rng(seed)
    places = rng.uniform([2, -5], [12, 5], (count, 2)).repeat(packets, 0)
    hertz, h = 2.4e9 + np.arange(subcarriers) * 80e6 / subcarriers, 0
    for strength, mirror, shift in [(1, 1, 0), (0.6, [1, -1], [0, 12]), (0.5, [-1, 1], [26, 0])]:
        image = places * mirror + shift
        metres = np.linalg.norm(image, axis=1)[:, None]
        tones = strength / metres * np.exp(-2j * np.pi * metres / 3e8 * hertz)
        array = np.exp(1j * np.pi * image[:, 1:] / metres * np.arange(tx))
        h = h + tones[:, :, None, None] * array[:, None, None]
    noise = np.sqrt((abs(h) ** 2).mean((1, 2, 3), keepdims=True) / 2000)
    return (h + noise * (rng.normal(size=(*h.shape, 2)) @ [1, 1j])).astype(np.complex64)
