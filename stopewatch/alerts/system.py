"""Findings about the service itself. They need only the data folder, so they outlive every worker."""

import shutil

from stopewatch.events import format_time
from stopewatch.mine.site import Site
from stopewatch.record import events, notices, waveforms
from stopewatch.record.alerts import Finding, Kind, active_levels
from stopewatch.record.folder import Database, DataFolder, get_fact

KINDS: tuple[Kind, ...] = (
    "no_events",
    "silent_sensor",
    "backlog",
    "assimilator_down",
    "rejected_picks",
    "disk_low",
    "delivery_failing",
    "no_waveforms",
)
BLINDING: tuple[Kind, ...] = ("no_events", "backlog", "assimilator_down", "rejected_picks")
_RECENT, _FEWEST = 50, 10  # events over which the share of rejected picks is taken
_DELIVERY_SECONDS = 300


def free_megabytes(folder: DataFolder) -> float:
    return shutil.disk_usage(folder.path).free / 1e6


def _waveform_findings(db: Database, site: Site, now: float) -> list[Finding]:
    """Only a site that has sent waveforms is expected to go on."""
    settings, found = site.settings, []
    overdue = now - 60 * settings.waveforms.silent_minutes
    if not (last := waveforms.last_received(db)) or not (settings.noise.enabled or settings.swarms.enabled):
        return []
    if last < overdue:
        message = f"No waveforms have come since {format_time(last)}. Noise and swarms are not being watched."
        found.append(Finding("no_waveforms", "", "caution", message))
    if (oldest := waveforms.waiting_since(db)) and oldest < overdue - settings.waveforms.wait_seconds:
        message = (
            f"Waveforms that came at {format_time(oldest)} still wait. Noise and swarms are not current."
        )
        found.append(Finding("no_waveforms", "backlog", "caution", message))
    return found


def system_findings(
    folder: DataFolder, site: Site, stalled: tuple[str, float] | None, now: float
) -> list[Finding]:
    """`stalled` is why events cannot be processed, and since when."""
    db, settings, found = folder.db, site.settings.alerts, []
    standing = {kind for kind, _ in active_levels(db)}

    last = events.last_received(db)
    if now - (last or get_fact(db, "created")) > 60 * settings.no_events_minutes:
        since = f"No event has come since {format_time(last)}" if last else "No event has come yet"
        found.append(Finding("no_events", "", "alarm", f"{since}. The rock is not being observed."))

    found += _waveform_findings(db, site, now)

    if stalled and (now - stalled[1] > settings.assimilator_seconds or "assimilator_down" in standing):
        message = f"Events are stored but not processed: {stalled[0]}. The model is not current."
        found.append(Finding("assimilator_down", "", "alarm", message))

    oldest = events.waiting(db, 0, 1)
    if oldest and now - oldest[0].received > settings.backlog_seconds * (0.5 if "backlog" in standing else 1):
        pending, minutes = events.counts(db)["pending"], (now - oldest[0].received) / 60
        message = f"{pending} events wait, the oldest for {minutes:.0f} minutes. The model is not current."
        found.append(Finding("backlog", "", "alarm", message, {"pending": pending}))

    settled, picks, used = events.recent_picks(db, _RECENT)
    share = 1 - used / picks if picks else 1.0
    if settled >= _FEWEST and share > settings.rejected_share * (0.8 if "rejected_picks" in standing else 1):
        message = f"{share * 100:.0f} % of the picks of the last {settled} events could not be used."
        found.append(Finding("rejected_picks", "", "caution", message, {"share": round(share, 2)}))

    heard, newest = dict(db.execute("SELECT sensor, seq FROM last_picks").fetchall()), events.newest_seq(db)
    for sensor in site.layout.sensor_ids:
        if newest - heard.get(sensor, 0) >= settings.silent_sensor_events:
            message = f"Sensor {sensor} has given no pick in the last {settings.silent_sensor_events} events."
            found.append(Finding("silent_sensor", sensor, "caution", message, {"sensor": sensor}))

    reserve, free = site.settings.limits.free_disk_mb, free_megabytes(folder)
    if free < reserve * (6 if "disk_low" in standing else 5):
        message = f"The data disk is nearly full. Events are refused when under {reserve} MB is free."
        found.append(Finding("disk_low", "", "alarm" if free < reserve else "caution", message))

    for webhook in site.settings.webhooks:
        _, waiting_since, error = notices.undelivered(db, webhook.name)
        if waiting_since and now - waiting_since > _DELIVERY_SECONDS:
            message = (
                f"The webhook {webhook.name} has not taken a notice of {format_time(waiting_since)}: {error}."
            )
            found.append(Finding("delivery_failing", webhook.name, "caution", message))
    return found
