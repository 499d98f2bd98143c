"""Ray-trace the bundled cities and the site with Sionna RT and write their path tables.

Needs ``pip install ".[trace]"``. Without a GPU the tracer needs a recent LLVM (19 works, 14 and
15 abort), named by the environment variable ``DRJIT_LIBLLVM_PATH``. A city whose file exists is
skipped. The scenes come from OpenStreetMap (ODbL) and ship in ``sionna-rt``.
"""

import argparse
from pathlib import Path
from typing import Any

import mitsuba as mi
import numpy as np
import sionna.rt as rt

FORMAT_VERSION = 1
CARRIER_HZ = 3.5e9
MAX_PATHS = 20
LINKS_PER_CITY = {"munich": 11_500, "etoile": 11_500, "florence": 11_500, "san_francisco": 9_000}
GROUND_NAMES = ("ground", "Plane", "Terrain")
USERS_PER_CELL = 800
CELL_RADIUS_M = 150.0
USER_HEIGHT_M = 1.5
MAST_HEIGHT_M = (10.0, 30.0)
WEAKEST_PATH_DB = -170.0
SITE_MAST_M = (8.5, 21.0, 27.0)  # on a roof in Munich, beside a square
SITE_CORNERS_M = ((10.0, -60.0), (160.0, 160.0))  # in front of the array, which cannot tell behind
SITE_USERS = 8_000


def open_ground(scene: Any, xy: np.ndarray) -> np.ndarray:
    """The points of ``xy`` (n, 2) that have sky above bare ground, with their ground height."""
    ground = next(scene.objects[name] for name in GROUND_NAMES if name in scene.objects)
    origin = mi.Point3f(xy[:, 0].copy(), xy[:, 1].copy(), np.full(len(xy), 1000.0))
    ray = mi.Ray3f(origin, mi.Vector3f(0, 0, -1))
    hit = scene.mi_scene.ray_intersect(ray)
    on_ground = (hit.shape == mi.ShapePtr(ground.mi_mesh)).numpy()
    return hit.p.numpy().T[on_ground]


def trace_cell(
    scene: Any, mast: np.ndarray, users: np.ndarray, seed: int, labelled: bool = False
) -> dict[str, np.ndarray]:
    """The strongest paths from one base station to each user that it reaches."""
    scene.add(rt.Transmitter("bs", position=mast.tolist()))
    for i, user in enumerate(users):
        scene.add(rt.Receiver(f"user{i}", position=user.tolist()))
    paths = rt.PathSolver()(
        scene, max_depth=3, samples_per_src=20_000, diffraction=True, refraction=False, seed=seed
    )

    def matrix(values: Any) -> np.ndarray:
        return values.numpy().reshape(len(users), -1).astype(np.float64)

    delay_s = matrix(paths.tau)
    # Sionna's coefficient leaves out the carrier phase; DeepMIMO's phase includes it.
    gain = matrix(paths.a[0]) + 1j * matrix(paths.a[1])
    gain = gain * np.exp(-2j * np.pi * CARRIER_HZ * delay_s) * matrix(paths.valid)
    power_db = 20 * np.log10(np.abs(gain) + 1e-30)
    hundredths = {
        "power_db": power_db,
        "phase_deg": np.angle(gain, deg=True),
        "aod_zenith_deg": np.degrees(matrix(paths.theta_t)),
        "aod_azimuth_deg": np.degrees(matrix(paths.phi_t)),
        "aoa_zenith_deg": np.degrees(matrix(paths.theta_r)),
        "aoa_azimuth_deg": np.degrees(matrix(paths.phi_r)),
    }
    for name in [*scene.transmitters, *scene.receivers]:
        scene.remove(name)

    order = np.argsort(-power_db, axis=1)[:, :MAX_PATHS]
    kept = np.take_along_axis(power_db, order, axis=1) > WEAKEST_PATH_DB

    def ragged(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, order, axis=1)[kept]

    cell = {name: np.round(100 * ragged(v)).astype(np.int16) for name, v in hundredths.items()}
    cell["delay_s"] = ragged(delay_s).astype(np.float32)
    cell["num_paths"] = kept.sum(axis=1).astype(np.uint8)[kept.any(axis=1)]
    if labelled:
        direct = (paths.interactions.numpy() == 0).all(0).reshape(len(users), -1)
        cell["los"] = (direct & (power_db > WEAKEST_PATH_DB)).any(1)[kept.any(1)]
        cell["position_m"] = users[kept.any(1)].astype(np.float32)
    return cell


def load_scene(name: str) -> Any:
    """A scene of Sionna RT, with one isotropic antenna at each end."""
    scene = rt.load_scene(
        getattr(rt.scene, name), merge_shapes_exclude_regex="|".join(GROUND_NAMES)
    )
    scene.frequency = CARRIER_HZ
    element = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.tx_array = scene.rx_array = element
    return scene


def trace_site(seed: int) -> dict[str, Any]:
    """One base station, with the position of each user and whether it has line of sight."""
    scene, rng = load_scene("munich"), np.random.default_rng(seed)
    users = open_ground(scene, rng.uniform(*SITE_CORNERS_M, (10 * SITE_USERS, 2)))[:SITE_USERS]
    parts = np.split(users + np.array([0, 0, USER_HEIGHT_M]), SITE_USERS // USERS_PER_CELL)
    cells = [trace_cell(scene, np.array(SITE_MAST_M), part, seed, labelled=True) for part in parts]
    site = {key: np.concatenate([cell[key] for cell in cells]) for key in cells[0]}
    facts = {"carrier_hz": CARRIER_HZ, "format_version": FORMAT_VERSION}
    return {**site, "station": np.zeros(len(site["los"]), np.uint8), **facts}


def trace_city(name: str, num_links: int, seed: int) -> dict[str, Any]:
    """Add base stations at random open places until the city has ``num_links`` links."""
    scene = load_scene(name)
    box = scene.mi_scene.bbox()
    low, high = np.array(box.min)[:2] + CELL_RADIUS_M, np.array(box.max)[:2] - CELL_RADIUS_M

    rng = np.random.default_rng(seed)
    cells: list[dict[str, np.ndarray]] = []
    while sum(len(cell["num_paths"]) for cell in cells) < num_links:
        mast = open_ground(scene, rng.uniform(low, high, (100, 2)))[0]
        mast[2] += rng.uniform(*MAST_HEIGHT_M)
        around = mast[:2] + rng.uniform(-CELL_RADIUS_M, CELL_RADIUS_M, (20 * USERS_PER_CELL, 2))
        users = open_ground(scene, around)[:USERS_PER_CELL] + np.array([0, 0, USER_HEIGHT_M])
        cell = trace_cell(scene, mast, users, seed=len(cells))
        links = len(cell["num_paths"])
        print(f"{name}: {links} of {len(users)} users, {len(cell['delay_s'])} paths", flush=True)
        if links >= len(users) // 4:  # a mast in a closed courtyard is no cell
            cells.append({**cell, "station": np.full(links, len(cells), np.uint8)})
    city = {key: np.concatenate([cell[key] for cell in cells]) for key in cells[0]}
    return {**city, "carrier_hz": CARRIER_HZ, "format_version": FORMAT_VERSION}


def main() -> None:
    """Trace every city that is not yet in the output folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "brcl/data/cities")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    for seed, (name, num_links) in enumerate(LINKS_PER_CITY.items()):
        if not (out / f"{name}.npz").exists():
            np.savez_compressed(out / f"{name}.npz", **trace_city(name, num_links, seed))
    if not (out / "site.npz").exists():
        np.savez_compressed(out / "site.npz", **trace_site(len(LINKS_PER_CITY)))


if __name__ == "__main__":
    main()
