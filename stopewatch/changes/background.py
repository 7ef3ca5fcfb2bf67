"""The background model: the unchanging rock, as the filter had it a while ago.

It only carries old picks over to a new source. It is frozen, so that it holds nothing of a step that is about
to be detected. Its age is an eighth to a quarter of the site's past, and at most 300 events. Around a region
of the change field it stays as it was.
"""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.changes.constants import BACKGROUND_LAG, FLANK_NODES, RECENT_EVENTS, STRAIGHT_RAY_LIMIT
from stopewatch.changes.field import ChangeField
from stopewatch.changes.regions import Region, dilated
from stopewatch.mine.site import Site
from stopewatch.model import Model


@dataclass(frozen=True)
class BackgroundModel:
    slowness: Floats  # These factors on the fixed tables' slowness are (2, nx, ny, nz), for P and S.
    anisotropy: Floats  # There are five coefficients for P, and five for S.


@dataclass
class Background:
    in_use: BackgroundModel | None = None
    waiting: BackgroundModel | None = None
    taken_at: int = 0  # The waiting model was copied from the filter after this many events.

    def at(
        self, events: int, model: Model, site: Site, change: ChangeField, regions: list[Region]
    ) -> BackgroundModel:
        """The background model to use after so many events. `model` is the filter's present one."""
        if self.in_use and events - self.taken_at < min(BACKGROUND_LAG * events, RECENT_EVENTS):
            return self.in_use
        lattice = model.lattice
        # The model's `logs` are the logarithms of its velocities over those of the reference model.
        logs = model.logs - change.log_velocities(change.total, lattice)
        # The reference model may have been replaced, while the fixed tables keep that of the site file,
        # which is `fixed_velocity`. Only then is `filed_velocity` set.
        if site.filed_velocity is not None:
            ratios = np.log(site.velocity / site.fixed_velocity)
            logs += np.stack([site.layout.grid.resample(each, lattice).ravel() for each in ratios])
        slowness = np.exp(-np.clip(logs, -STRAIGHT_RAY_LIMIT, STRAIGHT_RAY_LIMIT))
        fresh = BackgroundModel(
            slowness.reshape(2, *lattice.shape).astype(np.float32), model.anisotropy.copy()
        )
        following = self.waiting or fresh
        if regions:
            around = dilated(change.lattice, np.concatenate([each.nodes for each in regions]), FLANK_NODES)
            nodes = change.lattice.resample(around.astype(np.float32), lattice).ravel() > 0
            kept = (self.in_use or fresh).slowness.reshape(2, -1)[:, nodes]
            for each in (following, fresh):
                each.slowness.reshape(2, -1)[:, nodes] = kept
        self.in_use, self.taken_at = following, events
        self.waiting = BackgroundModel(fresh.slowness.copy(), fresh.anisotropy)
        return self.in_use
