"""This module builds the reference model from a site's files as the releases of formats 1 to 3 did.

Those releases misread some solids and block models. A data folder holds only the checksum of its reference
model, and its ensemble is a departure from that model. To tell a file that is read differently from one that
was changed, and to go on with the model that the ensemble rests on, the files are read again in the old way.

**Fix nothing here or in the two modules of readers**: they must give the same bytes as those releases did.
"""

from pathlib import Path

import numpy as np

from stopewatch.arrays import Array, Floats
from stopewatch.geology import reference
from stopewatch.geology.reference import Domains
from stopewatch.geology.solids import box_triangles
from stopewatch.grid import Grid
from stopewatch.record.upgrade_model_files import read_model
from stopewatch.record.upgrade_solids import nodes_inside, read_solid
from stopewatch.settings.site_file import Settings

_RELEASED_KEYS = {"vp", "vs", "layers", "model", "model_vs", "vp_vs", "offset", "extend", "scale"}


def released_reference(path: Path, settings: Settings, grid: Grid) -> tuple[Floats, Domains]:
    """Do what `build_reference` did in those releases.

    It checks little, since only a known checksum is accepted.
    """
    stated = settings.velocity
    if later := stated.model_fields_set - _RELEASED_KEYS:
        raise ValueError(f"those releases had no key velocity.{min(later)}")
    fields = {name: grid.turn_field(values) for name, values in _fields(path, settings, grid).items()}
    names, index = reference._number(fields.get("domain"), grid)
    velocity = np.stack([fields.get(name, np.full(grid.shape, np.nan)) for name in ("vp", "vs")]).astype("f4")
    if stated.vp_vs:
        velocity[1] = velocity[0] / stated.vp_vs
    for domain in settings.domains:
        if domain.vp and domain.name in names:
            velocity[:, index == names.index(domain.name)] = [[domain.vp], [domain.vs]]
    reference._fill(path, velocity, index, grid, stated.extend)
    velocity *= np.array(stated.scale, dtype=np.float32)[:, None, None, None]
    mined = np.zeros(grid.shape, dtype=bool)
    for solid in settings.solids:
        file = path.parent / str(solid.file)
        nodes = nodes_inside(box_triangles(solid.box) if solid.box else read_solid(file, solid.layer), grid)
        velocity.reshape(2, -1)[:, nodes] = [[solid.vp], [solid.vs]]
        mined.flat[nodes] = solid.domain is None
        if solid.domain:
            names += [solid.domain] * (solid.domain not in names)
            index.flat[nodes] = names.index(solid.domain)
    return velocity, Domains(names, index, mined)


def _fields(path: Path, settings: Settings, grid: Grid) -> dict[str, Array]:
    stated = settings.velocity
    if stated.model is None:
        return reference._fields(path, path.parent, settings, grid, [])
    fields = read_model(path.parent / stated.model, grid, settings)
    if stated.model_vs:
        shear = read_model(path.parent / stated.model_vs, grid, settings)
        if (values := shear.get("vs", shear.get("vp"))) is not None:
            fields["vs"] = values
    return fields
