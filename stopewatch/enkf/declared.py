"""Put a declared change into the ensemble, so that it is shown at once and can be reshaped."""

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.changes.bodies import Body
from stopewatch.changes.evidence import Run
from stopewatch.changes.rock import Revision
from stopewatch.changes.sensors import SensorTest
from stopewatch.changes.tracks import LARGEST_AMOUNT
from stopewatch.enkf.ensemble import Ensemble
from stopewatch.geostatistics.random_fields import centred
from stopewatch.model import CHANGE, Fields

_NEWEST = 40  # events whose residuals say how much of a step the model still lacks
_OF_STEP = 0.35  # the members' spread in amount, and in Vs against Vp, as a share of the step
_OF_RADIUS = 0.15  # their spread in place and in size
_SLOWEST = 0.4  # the least factor on a velocity that one step may bring, which keeps the model physical


def take_up(ensemble: Ensemble, sensors: SensorTest, revision: Revision, rng: np.random.Generator) -> None:
    """The filter has already absorbed some of a step, and all of a slow one. It gets what it lacks."""
    body, step = revision.body, revision.step
    whole = np.minimum(step.amount * body.by_phase, LARGEST_AMOUNT)
    lacking, since = whole, [event for event in sensors.history[-_NEWEST:] if event.seconds >= step.seconds]
    if since and step.amount:
        run = Run(since)
        delays = step.amount * body.delays(run.paths, run.travel, run.phase)
        # The earlier events of a change that is still growing met only a part of what is there now.
        later = delays * (1 - step.share_at(run.seconds))
        lacking = whole * np.clip(run.amounts(delays[:, None], np.ones(1), later), 0, 1)
    sensors.explain(body, lacking, step)
    logs = np.maximum(-np.log1p(-lacking), np.log(_SLOWEST))
    spread = (
        _OF_STEP
        * min(abs(step.amount), -np.log(_SLOWEST))
        * centred(rng.standard_normal((2, ensemble.members)))
    )
    _add_bodies(ensemble.rock, CHANGE, body, logs[0] + spread[0], rng)
    _add_bodies(ensemble.ratio, 0, body, logs[1] - logs[0] + spread[1], rng)


def _add_bodies(fields: Fields, field: int, body: Body, logs: Floats, rng: np.random.Generator) -> None:
    """Give each member the body, a little moved and resized, with an amount of its own."""
    lattice, (radii, directions) = fields.lattice, body.axes()
    nodes = lattice.near(body.centre, 2 * radii[-1] + lattice.spacing)
    along = (lattice.positions(nodes) - body.centre) @ directions
    near = np.linalg.norm(along / (2 * radii + lattice.spacing), axis=1) <= 1
    nodes, along = nodes[near], along[near, None]
    shifts, sizes = _OF_RADIUS * rng.standard_normal((2, len(logs), 3))
    own = radii * np.exp(sizes)
    scaled = (along - radii * shifts) / own
    distance = np.maximum(np.linalg.norm(scaled, axis=-1), 1e-9)
    # To first order, the surface is (1 - distance) over that distance's gradient away; it may halve a cell.
    gradient = np.maximum(np.linalg.norm(scaled / own, axis=-1) / distance, 1 / radii[-1] / 2)
    filled = np.clip(0.5 + (1 - distance) / (gradient * lattice.spacing), 0, 1)
    bodies = (filled * logs).astype(np.float32)
    fields.mean[field, nodes] += bodies.mean(axis=1)
    fields.deviations[field, nodes] += centred(bodies)
