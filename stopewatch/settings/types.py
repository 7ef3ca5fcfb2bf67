"""What several sections of the site file are made of."""

from typing import Annotated, Literal

from pydantic import Field

from stopewatch.events import Strict

Positive = Annotated[float, Field(gt=0, strict=True)]
Fraction = Annotated[float, Field(gt=0, lt=1, strict=True)]


class Actions(Strict):
    """The site's own words for what to do at each level of an alert."""

    caution_action: str = Field(default="", max_length=2000)
    alarm_action: str = Field(default="", max_length=2000)

    def action(self, level: Literal["caution", "alarm"]) -> str | None:
        return (self.alarm_action if level == "alarm" else self.caution_action) or None
