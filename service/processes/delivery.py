"""Alerts on their way out: signed webhooks from the outbox, and pushes to Alertmanager."""

import base64
import hmac
import json
import logging
import os
import ssl
import time
from typing import Any

import httpx

from stopewatch.errors import SiteError
from stopewatch.events import format_time
from stopewatch.record import alerts as lifecycle
from stopewatch.record import notices
from stopewatch.record.folder import DataFolder
from stopewatch.settings.site_file import AlertmanagerSettings, WebhookSettings, webhook_key

log = logging.getLogger(__name__)


class _Endpoint:
    """One address from the site file. Redirects and proxies are not followed, and the URL is never logged."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._client = httpx.Client(timeout=5, trust_env=False, verify=ssl.create_default_context())

    def post(self, body: str, headers: dict[str, str]) -> tuple[str | None, bool]:
        """The error if there is one, and whether the receiver answered at all."""
        headers = headers | {"content-type": "application/json"}
        try:
            with self._client.stream("POST", self._url, content=body, headers=headers) as reply:
                return (None if reply.is_success else f"it answered {reply.status_code}"), True
        except httpx.HTTPError as error:
            return f"it could not be reached ({type(error).__name__})", False


class Webhook:
    def __init__(self, settings: WebhookSettings, site_name: str) -> None:
        self.name, self._site_name, self._endpoint = settings.name, site_name, _Endpoint(str(settings.url))
        self._resting_until = 0.0
        secret = (
            settings.secret.get_secret_value()
            if settings.secret
            else os.environ.get(settings.secret_env or "", "")
        )
        try:
            self._key = webhook_key(secret)
        except ValueError as error:
            raise SiteError(
                f"webhook {self.name!r}: set the variable {settings.secret_env}; {error}"
            ) from None

    def send(self, message_id: str, body: dict[str, Any]) -> tuple[str | None, bool]:
        """Post one message, signed as Standard Webhooks prescribes."""
        text, stamp = json.dumps(body | {"site": self._site_name}), str(int(time.time()))
        signature = base64.b64encode(
            hmac.digest(self._key, f"{message_id}.{stamp}.{text}".encode(), "sha256")
        )
        headers = {
            "webhook-id": message_id,
            "webhook-timestamp": stamp,
            "webhook-signature": f"v1,{signature.decode()}",
        }
        return self._endpoint.post(text, headers)

    def drain(self, folder: DataFolder) -> None:
        """Send what is due. An outage keeps the order; a message that is refused holds up no other."""
        if time.monotonic() < self._resting_until:
            return
        for notice in notices.due(folder.db, self.name, time.time()):
            error, answered = self.send(notice.id, notice.body)
            with folder.writing() as db:
                if error is None:
                    notices.delivered(db, self.name, notice)
                else:
                    notices.failed(db, self.name, notice, error, time.time() if answered else 0)
            if error:
                log.warning(
                    "delivery failed: %s",
                    error,
                    extra={"webhook": self.name, "alert_id": notice.body["data"]["id"]},
                )
            if not answered:
                self._resting_until = time.monotonic() + 2
                return


class Alertmanager:
    """It forgets an alert that is not sent again, so all that stand are sent again and again."""

    def __init__(self, settings: AlertmanagerSettings, site_name: str) -> None:
        self._endpoint = _Endpoint(str(settings.url).rstrip("/") + "/api/v2/alerts")
        self._site_name, self._period = site_name, settings.resend_seconds
        self._sent: dict[tuple[str, str], dict[str, Any]] = {}
        self._seen, self._due = -1, 0.0

    def push(self, folder: DataFolder) -> None:
        now, newest = time.time(), notices.newest(folder.db)
        if newest == self._seen and now < self._due:
            return
        alerts = [lifecycle.describe(row) for row in lifecycle.open_alerts(folder.db)]
        # The level is a label, so to Alertmanager a change of level is one alert ending and one starting.
        firing = {
            (each["id"], each["level"]): each
            for each in alerts
            if each["active"] and each["state"] != "shelved"
        }
        self._sent |= firing
        entries = [
            self._entry(each, now + 4 * self._period * (key in firing)) for key, each in self._sent.items()
        ]
        error = self._endpoint.post(json.dumps(entries), {})[0] if entries else None
        self._seen, self._due = newest, now + (min(2.0, self._period) if error else self._period)
        if error:
            log.warning("the push to Alertmanager failed: %s", error)
        else:
            self._sent = firing

    def _entry(self, alert: dict[str, Any], ends: float) -> dict[str, Any]:
        labels = {
            "alertname": alert["kind"],
            "site": self._site_name,
            "alert_id": alert["id"],
            "severity": alert["level"],
        }
        notes = {"summary": alert["message"]} | {
            key: alert[key] for key in ("zone", "sensor", "action") if alert.get(key)
        }
        return {
            "labels": labels,
            "annotations": notes,
            "startsAt": alert["raised"],
            "endsAt": format_time(ends),
        }
