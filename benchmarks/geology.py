"""Time the prior of a mine-size site with sonic logs: `python -m benchmarks.geology`."""

import tempfile
import time
from pathlib import Path

import numpy as np

from stopewatch.enkf.ensemble import prior
from stopewatch.geostatistics.prior import study
from stopewatch.mine.site import load_site
from stopewatch.simulation.picks import write_example_site

_HOLES, _LENGTH = 40, 800.0


def write_site(folder: Path) -> Path:
    """Five dipping domains in a block model with a row for each node, and holes sampled every 15 cm."""
    rng, shape, logs = np.random.default_rng(0), (111, 81, 86), ""
    places = [2000, 5000, -1400] + 10.0 * np.indices(shape).reshape(3, -1).T
    domain = np.digitize(places[:, 2] + 0.4 * (places[:, 0] - 2550), [-1200, -1000, -950, -750])
    rows = np.column_stack([places, 5800 + 100 * domain, 3350 + 60 * domain, domain])
    np.savetxt(folder / "blocks.csv", rows, "%d", ",", header="x,y,z,vp,vs,domain", comments="")
    depths = np.arange(0, _LENGTH, 0.15)
    for hole in range(_HOLES):
        rough = np.convolve(rng.standard_normal(len(depths) + 599), np.ones(600), "valid") / np.sqrt(600)
        rows = np.column_stack([depths, 6000 + 120 * rough])
        np.savetxt(folder / f"{hole}.csv", rows, "%.2f", ",", header="depth,vp", comments="")
        collar, azimuth = rng.uniform([2200, 5200, -560], [2900, 5600, -550]).tolist(), rng.uniform(0, 360)
        logs += f'[[logs]]\nfile = "{hole}.csv"\ncollar = {collar}\nsurvey = [[0, {azimuth}, -70]]\n'
    path = write_example_site(folder, shape=shape, spacing=10.0, extra=logs)
    path.write_text(path.read_text().replace("vp = 5800.0\nvs = 3350.0", 'model = "blocks.csv"'))
    return path


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        path = write_site(Path(scratch))
        began = time.process_time()
        site = load_site(path)
        loaded = time.process_time()
        prior(site, np.random.default_rng(1))
        print(f"CPU seconds: the site {loaded - began:.1f}, the prior {time.process_time() - loaded:.1f}")
        print(f"{sum(len(domain.logged) for domain in study(site).domains)} logged nodes")


if __name__ == "__main__":
    main()
