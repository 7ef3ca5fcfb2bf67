"""A small client of the API, for the commands that talk to a running service."""

import ssl
import time
from typing import Any

import httpx

from stopewatch.errors import StopewatchError


class Refused(StopewatchError):
    def __init__(self, status: int, detail: str) -> None:
        super().__init__(f"the service answered {status}: {detail}")
        self.status = status


class Client:
    """Requests wait out a service that is busy or restarting, for up to `patience` seconds."""

    def __init__(self, url: str, token: str | None = None, patience: float = 60.0) -> None:
        if not url.startswith(("http://", "https://")):
            raise StopewatchError("the service's URL must start with http:// or https://")
        headers = {"Authorization": f"Bearer {token.strip()}"} if token else {}
        context = ssl.create_default_context()
        self._http = httpx.Client(base_url=url, headers=headers, timeout=120, trust_env=False, verify=context)
        self._patience = patience

    def request(self, method: str, path: str, **options: Any) -> httpx.Response:
        deadline = time.monotonic() + self._patience
        while True:
            try:
                reply = self._http.request(method, path, **options)
                if reply.is_success:
                    return reply
                problem = "problem+json" in reply.headers.get("content-type", "")
                error: StopewatchError = Refused(
                    reply.status_code, reply.json()["detail"] if problem else reply.reason_phrase
                )
                if reply.status_code not in (429, 502, 503):
                    raise error
            except httpx.TransportError as cause:
                error = StopewatchError(f"cannot reach the service ({type(cause).__name__}); is it running?")
            if time.monotonic() >= deadline:
                raise error
            time.sleep(0.5)

    def get(self, path: str, **parameters: Any) -> Any:
        return self.request("GET", path, params=parameters or None).json()

    def send(self, events: list[dict[str, Any]]) -> Any:
        return self.request("POST", "/v1/events", json=events).json()

    def drain(self) -> None:
        while self.get("/v1/status")["events"]["pending"]:
            time.sleep(0.02)
