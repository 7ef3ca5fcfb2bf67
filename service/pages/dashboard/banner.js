// The state in words and colour. Not being able to see outranks everything that was last seen.

import { headline, ranked } from "./alerts.js";
import { byId, fact, html, show, svg } from "./dom.js";
import { age, count, HOUR, percent, stamp } from "./format.js";
import { aboutTest } from "./learnt.js";
import { isLost, live, now } from "./live.js";

// Each state has a shape of its own, so that none depends on colour.
const SIGNS = {
  blind: "M3 24Q24 0 45 24Q24 48 3 24ZM7 43L41 5",
  alarm: "M16 4H32L44 16V32L32 44H16L4 32V16ZM24 14V26M24 33V34",
  caution: "M24 5L45 42H3ZM24 19V29M24 35V36",
  calm: "M3 24Q24 0 45 24Q24 48 3 24ZM19 24a5 5 0 1 0 10 0a5 5 0 1 0-10 0",
  cautious: "M11 5H37M11 43H37M14 5C14 22 34 26 34 43M34 5C34 22 14 26 14 43",
  waiting: "M5 24a19 19 0 1 0 38 0a19 19 0 1 0-38 0M24 13V24L31 29",
};

const ROCK = ["velocity_change", "noise_change", "large_event", "event_rate", "swarm"];
const isOld = (time) => time && Math.abs(now() - Date.parse(time)) > HOUR;

const UNREADY = { off: "Not watching", learning: "Still learning", cautious: "Still calibrating" };

/** The service says only how old its model is. Beside fresh events, that needs explaining. */
function whyOld({ model_time: model, last_received: last }) {
  if (!isOld(model) || !last || isOld(last)) return "";
  return ` Events still come, but the newest in the model is dated ${age(model, now())}: they may be old, delayed or wrongly dated.`;
}

function judge() {
  const { status, refusal } = live;
  const active = ranked(live.alerts).filter((alert) => alert.active);
  const rock = active.find((alert) => ROCK.includes(alert.kind));
  const blind = (title, why) => {
    const last = rock ? ` Last known ${rock.level}: ${headline(rock)}.` : "";
    return ["blind", title, why + last];
  };
  if (refusal)
    return blind(refusal.status === 401 ? "Token needed" : "Access refused", `${refusal.message}.`);
  if (isLost()) {
    const since = status
      ? `The service last answered ${age(status.time, now())}.`
      : "The service does not answer.";
    return blind("Connection lost", `${since} Nothing on this screen is current.`);
  }
  if (!status) return ["waiting", "Connecting", "Nothing is known yet."];
  if (!status.watching) return blind("Not watching", status.blind_spots.join(" ") + whyOld(status));
  const { test } = status;
  const unready = UNREADY[test?.state];
  const caveat = unready ? ` ${aboutTest(test)}` : "";
  if (unready && test.state !== "cautious" && !rock) return blind(unready, aboutTest(test));
  if (!status.observed_share && !rock) {
    return blind("Not watching", `Too few rays have crossed the rock to show a change anywhere.${caveat}`);
  }
  if (active.length) {
    const more = active.length > 1 ? ` (and ${active.length - 1} more)` : "";
    const [{ level }] = active;
    return [
      level,
      level === "alarm" ? "Alarm" : "Caution",
      headline(active[0]) + more + (caveat && `.${caveat}`),
    ];
  }
  const waiting = status.unacknowledged ? ` Ended alerts to acknowledge: ${status.unacknowledged}.` : "";
  const share = percent(status.observed_share, 0);
  if (unready) {
    return [
      "cautious",
      unready,
      `No change is seen in the ${share} of the grid that is observed.${caveat}${waiting}`,
    ];
  }
  const title = isOld(status.model_time)
    ? `No change seen as of ${age(status.model_time, now())}`
    : "No change seen";
  return ["calm", title, `in the ${share} of the grid that is observed. The rest is unknown.${waiting}`];
}

function vitals({ last_received: last, model_time: model, events, observed_share: share }, current) {
  return [
    fact("Last event", age(last, now())),
    fact("Model", age(model, now()), isOld(model) ? "old" : null),
    fact("Backlog", current ? count(events.pending) : "?"),
    fact("Observed", current && live.status.watching ? percent(share ?? 0, 0) : "?"),
  ];
}

export function drawBanner() {
  const [state, title, text] = judge();
  document.body.dataset.state = state;
  document.title = `${title} · ${live.site?.name ?? "Stopewatch"}`;
  const sign = svg("svg", { viewBox: "0 0 48 48", "aria-hidden": true }, svg("path", { d: SIGNS[state] }));
  show(byId("state"), sign, html("div", {}, html("h1", {}, title), html("p", {}, text)));
  show(byId("vitals"), live.status && vitals(live.status, !isLost() && !live.refusal));
  const parts = new Intl.DateTimeFormat("en", { timeZoneName: "short" }).formatToParts(now());
  show(byId("clock"), `${stamp(now()).slice(11)} ${parts.find(({ type }) => type === "timeZoneName").value}`);
}
