import numpy as np
import pytest
from torch.testing import assert_close

from brcl.data import open_csi
from brcl.data.channel.selection import Selection
from brcl.data.channel.synthesis import CARRIER_HZ
from tests.samples import SMALL_SYSTEM, random_rays, write_v4


@pytest.mark.parametrize("nested", [False, True])
def test_a_batch_from_many_cities_has_each_link_in_its_place(tmp_path, nested):
    folders = [
        write_v4(tmp_path / str(i), random_rays(5, 1 + i, seed=i), carrier_hz=1e9 * (1 + i))
        for i in range(4)
    ]
    cities = [open_csi(folder, system=SMALL_SYSTEM) for folder in folders]
    parts = [Selection("c", [city], np.arange(5)) for city in cities] if nested else cities
    rows = np.array([19, 0, 7, 0, 16, 5])  # none of the third city
    joined = Selection("all", parts, np.arange(20))
    for row, csi, paths in zip(rows, joined[rows], joined.paths(rows), strict=True):
        assert_close(csi, cities[row // 5][int(row % 5)], rtol=1e-4, atol=1e-10)
        assert paths[0, CARRIER_HZ] == np.float32(1e9 * (1 + row // 5))
    assert joined[rows[:0]].shape == (0, *SMALL_SYSTEM.shape)
