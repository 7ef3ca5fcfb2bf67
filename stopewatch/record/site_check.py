"""This module checks whether a site file still describes the mine that a data folder holds."""

import hashlib
import logging
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from stopewatch.errors import SiteError
from stopewatch.files.columns import read_any_text
from stopewatch.geostatistics import prior as geology
from stopewatch.mine.site import Site, load_site, read_site
from stopewatch.record import amendments
from stopewatch.record.folder import DataFolder, get_fact, set_fact
from stopewatch.record.upgrade_reference import released_reference

log = logging.getLogger(__name__)


def _foundations(site: Site) -> dict[str, Any]:
    """Return the settings that the stored ensemble depends on. Every other may change between starts."""
    settings, layout = site.settings, site.layout
    places = layout.grid.to_mine(layout.sensors).round(3).tolist()
    return {
        **{f"grid.{key}": list(v) if isinstance(v, tuple) else v for key, v in asdict(layout.grid).items()},
        "the reference velocities' checksum": hashlib.sha256(site.velocity.tobytes()).hexdigest()[:12],
        **{
            f"prior.{key}": value
            for key, value in settings.prior.model_dump(exclude={"anisotropy_std"}).items()
        },
        **({"the logs' and domains' checksum": _geology(site)} if geology.is_described(site) else {}),
        **{f"the station terms of {name}": list(terms) for name, terms in layout.delays.items()},
        **({"anisotropy": stated} if any(stated := _anisotropy(site)) else {}),
        "ensemble.members": settings.ensemble.members,
        "ensemble.seed": settings.ensemble.seed,
        "ensemble.spacing": layout.lattice.spacing,
        **{f"sensor {name}": place for name, place in zip(layout.sensor_ids, places, strict=True)},
    }


def _anisotropy(site: Site) -> list[str | None]:
    """Return the stated anisotropy as JSON, for the whole mine and then for each domain."""
    stated = [site.settings.anisotropy, *(domain.anisotropy for domain in site.settings.domains)]
    return [each.model_dump_json(exclude_defaults=True) if each else None for each in stated]


def _geology(site: Site) -> str:
    """Return a checksum of the domains and borehole logs. It ignores file names, so files may be moved."""
    digest = hashlib.sha256(site.domains.index.tobytes())
    for domain in site.settings.domains:
        digest.update(domain.model_dump_json(exclude_defaults=True).encode())
    for hole in site.settings.logs:
        files = {"file": hole.file} | ({"survey": hole.survey} if isinstance(hole.survey, str) else {})
        digest.update(hole.model_dump_json(exclude=set(files), exclude_defaults=True).encode())
        for name in files.values():
            digest.update(read_any_text(site.path.parent / name).encode())
    return digest.hexdigest()[:12]


def check_fit(folder: DataFolder, site: Site, *, adopt: bool = True) -> None:
    """Raise if the site no longer fits the folder. A folder with no model yet takes any site."""
    now, before = _foundations(site), get_fact(folder.db, "site")
    if before == now:
        return
    if before is None or not _has_model(folder):
        amendments.check_all(folder.db, site)
        if site.settings.logs:
            geology.study(site)  # This refuses an unusable borehole log before anything depends on it.
        if adopt:
            with folder.writing() as db:
                set_fact(db, "site", now)
        return
    changes = [
        f"{key} was {before.get(key, 'absent')} and is {now.get(key, 'absent')}"
        for key in sorted(before | now)
        if before.get(key) != now.get(key)
    ]
    sensors = any(change.startswith("sensor ") for change in changes)
    raise SiteError(
        f"the site file no longer fits the model in {folder.path}: {'; '.join(changes[:8])}. Put that back, "
        f"or replay the events into a new folder: stopewatch rebuild SITE.toml --data {folder.path} --out NEW"
        + ". To change a sensor and keep the model, use stopewatch amend"
        * sensors
    )


def site_for(path: Path, data: Path) -> Site:
    """Load a site file for use with the data folder `data`, which need not exist and is not changed.

    Where an earlier release read the same files differently, the reference model that it built is kept, with
    a warning. To put another under the stored ensemble would look like a change in the rock.
    """
    stored = _stored_foundations(data)
    try:
        site = load_site(path)
    except SiteError as error:
        if (earlier := _as_released(path, stored)) is None:
            raise
        _warn(path, data, f"one is refused, and must be mended before a rebuild ({error})")
        return earlier
    if stored == _foundations(site) or (earlier := _as_released(path, stored)) is None:
        return site  # If something was changed, `check_fit` names it.
    speeds = (earlier.velocity != site.velocity).any(axis=0).sum()
    domains = np.not_equal(
        *(np.array(each.domains.names)[each.domains.index] for each in (earlier, site))
    ).sum()
    _warn(path, data, f"{speeds:,} node(s) get another velocity, and {domains:,} another domain")
    return earlier


def _has_model(folder: DataFolder) -> bool:
    return folder.checkpoint.exists() or bool(folder.db.execute("SELECT 1 FROM generations").fetchone())


def _stored_foundations(data: Path) -> dict[str, Any] | None:
    """Return the settings that the folder's model depends on, or None if it has no model."""
    if not (data / "format.json").exists():
        return None
    folder = DataFolder(data, migrate=False)
    with closing(folder.db):
        return get_fact(folder.db, "site") if _has_model(folder) else None


def _as_released(path: Path, stored: dict[str, Any] | None) -> Site | None:
    """Return the site as earlier releases read it, or None unless the stored model was built on that."""
    if stored is None:
        return None
    try:
        site = read_site(path, released_reference)
    except Exception:  # The old readers fail in many ways on a file that no release took.
        return None
    return site if _foundations(site) == stored else None


def _warn(path: Path, data: Path, difference: str) -> None:
    log.warning(
        f"The site's solids or model files are now read differently: {difference}. The model in {data} "
        "goes on with the earlier reading, on which it rests. To take the new one, replay the events: "
        f"stopewatch rebuild {path} --data {data} --out NEW"
    )
