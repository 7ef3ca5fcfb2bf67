// The side panel: alerts with what can be done about them, and the state of each zone.

import { choose, view } from "./address.js";
import { get } from "./api.js";
import { labelOf, operate } from "./dialogs.js";
import { badge, byId, html, show } from "./dom.js";
import { showEvidence } from "./evidence.js";
import { age, change, digitsOf, fixed, minute, percent, place, pointOf, words } from "./format.js";
import { isLost, live, now } from "./live.js";

const STATES = {
  unacknowledged: "New",
  acknowledged: "Acknowledged",
  cleared_unacknowledged: "Ended",
  shelved: "Shelved",
  closed: "Closed",
};
const FIRST = { velocity_change: 0, noise_change: 1 };
let closed = null; // the closed alerts, while they are asked for

/** Most urgent first; the sort keeps the newest first among equals. */
export function ranked(alerts) {
  const rank = ({ active, level, state, kind }) =>
    12 * !active + 6 * (level !== "alarm") + 3 * (state !== "unacknowledged") + (FIRST[kind] ?? 2);
  return [...alerts].sort((a, b) => rank(a) - rank(b));
}

const isUnseen = ({ active, observed }) => active && observed === false;

export function headline(alert) {
  const where = alert.zone ? ` in ${alert.zone}` : "";
  const sensors = alert.sensor + (alert.by_sensor ? ` and ${alert.by_sensor.length - 1} more` : "");
  if (alert.kind === "noise_change") return `Vs ${change(alert.change, 3)} at ${sensors}, from noise`;
  if (alert.kind !== "velocity_change") return words(alert.kind) + (alert.sensor ? `: ${sensors}` : where);
  const size = `Vp ${alert.change > 0 ? "up" : "down"} ${percent(Math.abs(alert.change), digitsOf(alert.change))}`;
  return size + (where || ` at ${place(pointOf(alert))}`) + (isUnseen(alert) ? ", no longer observed" : "");
}

function middleOf({ box, sphere }) {
  return sphere?.centre ?? box.min.map((low, axis) => (low + box.max[axis]) / 2);
}

function placeOf(alert) {
  if (typeof alert.x === "number") return pointOf(alert);
  const sensor = live.sensors.find(({ id }) => id === alert.sensor);
  const zone = live.zones.find(({ name }) => name === alert.zone);
  return sensor ? pointOf(sensor) : zone && middleOf(zone);
}

export function centreOn(point) {
  choose({ tab: "map", cut: point, centre: point, at: null, zoom: Math.max(view.zoom, 1.3) });
}

function buttons(alert) {
  const { kind, state, active } = alert;
  const button = (verb, look) =>
    html("button", { class: look, onclick: () => operate(alert, verb) }, labelOf(verb));
  return [
    state.endsWith("unacknowledged") && button("acknowledge", "primary"),
    state !== "closed" && button(state === "shelved" ? "unshelve" : "shelve"),
    kind === "velocity_change" && [
      html("button", { onclick: () => showEvidence(alert) }, "Evidence"),
      active && button("accept"),
    ],
  ];
}

function aboutBody(alert) {
  const digits = digitsOf(alert.change);
  const ratio = typeof alert.vs_over_vp === "number" && `, ${fixed(alert.vs_over_vp, 2)} times Vp's change`;
  return [
    `±\u00a0${percent(alert.change_std, digits)}, within ${fixed(alert.radius, alert.radius < 5 ? 2 : 0)}\u00a0m of (${place(pointOf(alert))}).`,
    typeof alert.vs_change === "number" && ` Vs ${change(alert.vs_change, digits)}${ratio || ""}.`,
    ` Began about ${minute(alert.onset)}.`,
  ];
}

function card(alert) {
  const point = placeOf(alert);
  const ofRock = alert.kind === "velocity_change";
  const summary = [
    html("strong", {}, headline(alert)),
    html("span", {}, ofRock ? aboutBody(alert) : alert.message),
  ];
  const accepted = ofRock && alert.state === "closed" && !alert.cleared;
  const until = alert.state === "shelved" ? ` until ${minute(alert.shelved_until)}` : "";
  const ended = alert.state === "shelved" && !alert.active ? ", ended" : "";
  return html(
    "article",
    { class: `alert card ${alert.level} ${alert.state}`, "data-key": alert.id },
    html(
      "header",
      {},
      badge(alert.level, words(alert.level)),
      html("b", {}, accepted ? "Accepted" : STATES[alert.state] + until + ended),
      html("time", { title: minute(alert.raised) }, age(alert.raised, now())),
    ),
    point
      ? html(
          "button",
          { class: "summary", title: "Show on the map", onclick: () => centreOn(point) },
          summary,
        )
      : html("div", { class: "summary" }, summary),
    isUnseen(alert) &&
      html("p", { class: "unseen" }, "Too few rays cross it now. It may have grown or gone back."),
    alert.action && html("p", { class: "action" }, alert.action),
    html("div", { class: "buttons" }, buttons(alert)),
  );
}

async function toggleClosed() {
  const page = closed ? null : await get("alerts", { state: "closed", limit: 20 }).catch(() => null);
  closed = page?.items;
  drawAlerts();
}

function zoneRow(zone) {
  const unknown = (isLost() || live.refusal) && zone.state === "no_change_seen";
  const state = unknown ? "not_observed" : zone.state;
  const seen = state !== "not_observed" && live.status.watching && zone.observed_share !== null;
  const facts = seen && `${percent(zone.observed_share, 0)} observed · ${zone.events_per_hour} events/h`;
  return html(
    "button",
    { class: "zone card", "data-key": zone.name, onclick: () => centreOn(middleOf(zone)) },
    html("strong", {}, zone.name),
    badge(state, words(state)),
    facts && html("span", { class: "quiet" }, facts),
  );
}

export function drawAlerts() {
  const open = ranked(live.alerts);
  const toggle = html(
    "button",
    { class: "plain", onclick: toggleClosed },
    closed ? "Hide closed" : "Show closed",
  );
  show(
    byId("alerts"),
    html(
      "div",
      { class: "toolbar" },
      html("h2", {}, `Alerts${open.length ? ` (${open.length})` : ""}`),
      toggle,
    ),
    open.length ? open.map(card) : html("p", { class: "empty" }, isLost() ? "Not known." : "No open alert."),
    closed && (closed.length ? closed.map(card) : html("p", { class: "empty" }, "No closed alert.")),
  );
  const heading = html("div", { class: "toolbar" }, html("h2", {}, "Zones"));
  show(byId("zone-list"), live.zones.length > 0 && [heading, live.zones.map(zoneRow)]);
}
