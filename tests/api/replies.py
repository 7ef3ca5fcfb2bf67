"""What every refusal of the API looks like."""

JSON = {"Content-Type": "application/json"}


def refusal(reply, status):
    assert (reply.status_code, reply.headers["content-type"]) == (status, "application/problem+json")
    return reply.json()["detail"]
