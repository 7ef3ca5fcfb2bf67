"""The API's own threads. They need no worker, so they go on when every worker is dead."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from redis.exceptions import RedisError

from service.outputs.stored_mine import StoredMine
from service.processes.delivery import Alertmanager, Webhook
from service.processes.housekeeping import keep_house
from stopewatch.alerts import system
from stopewatch.record import alerts, heartbeat, notices
from workers.broker import Broker

log = logging.getLogger(__name__)
_FIRST_START = 600.0  # seconds that an assimilator which is alive may take to get ready


class Watchdog:
    """Raises and clears the system alerts, and ends shelving."""

    def __init__(self, service: StoredMine) -> None:
        self._service = service
        self._stalled_since: float | None = None

    def look(self) -> None:
        folder, now = self._service.folder, time.time()
        beat, stalled = heartbeat.listen(folder), None
        self._stalled_since = (self._stalled_since or now) if beat.obstacle else None
        if beat.obstacle and self._stalled_since:
            starting = beat.alive and beat.starting and beat.queue and not beat.trouble
            patient = starting and now - self._stalled_since < _FIRST_START
            stalled = beat.obstacle, now if patient else self._stalled_since
        findings = system.system_findings(folder, self._service.site, stalled, now)
        with folder.writing() as db:
            alerts.reconcile(db, system.KINDS, findings, now)
            alerts.expire_shelves(db, now)


def start_background(service: StoredMine, stored: threading.Event, broker: Broker) -> None:
    """`stored` is set whenever there are new events."""
    folder, settings = service.folder, service.site.settings
    webhooks = [Webhook(each, settings) for each in settings.webhooks]

    def nudge() -> None:
        """Only a courtesy: the assimilator also looks at the record by itself."""
        stored.wait()
        stored.clear()
        with suppress(RedisError):
            broker.nudge()

    def fill_outbox() -> None:
        if notices.unposted(folder.db):
            with folder.writing() as db:
                notices.post(db, [webhook.name for webhook in webhooks])

    _repeat(nudge, 0.0)
    _repeat(Watchdog(service).look, 1.0)
    _repeat(fill_outbox, 0.2)
    _repeat(partial(keep_house, folder, settings.retention), 0.0)
    for webhook in webhooks:
        _repeat(partial(webhook.drain, folder), 0.2)
    if settings.alertmanager:
        _repeat(partial(Alertmanager(settings.alertmanager, settings).push, folder), 0.2)


def _repeat(work: Callable[[], None], pause: float) -> None:
    def loop() -> None:
        while True:
            try:
                work()
            except Exception:
                log.exception("a background task failed, and will be tried again")
                time.sleep(2)
            time.sleep(pause)

    threading.Thread(target=loop, daemon=True).start()
