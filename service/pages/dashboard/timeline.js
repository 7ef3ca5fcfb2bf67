// The slider over past models, and the events that belong with the model in view.

import { choose, view } from "./address.js";
import { get } from "./api.js";
import { byId, show } from "./dom.js";
import { HOUR, minute } from "./format.js";
import { live } from "./live.js";

const MOST_EVENTS = 2000;
const FRAME = 700;
let player = null;

/** It changes whenever the model in view, or its events, may have. */
export const modelKey = () => [view.at ?? live.status.model_version, view.hours];

/** The event time that the present model stands for. */
export const present = () => Date.parse(live.status.model_time ?? live.status.time);

export async function recentEvents() {
  if (!view.hours) return { events: [], more: false };
  const time = view.at ? Date.parse(view.at) : present();
  const [start, end] = [time - view.hours * HOUR, time + 60e3].map((each) => new Date(each).toISOString());
  const { items, next } = await get("catalogue", { start, end, limit: MOST_EVENTS });
  return { events: items.filter(({ x, repeats }) => x !== null && !repeats), more: next !== null };
}

function position() {
  const { history } = live;
  if (!view.at) return history.length - 1;
  return Math.max(
    0,
    history.findLastIndex(({ time }) => Date.parse(time) <= Date.parse(view.at)),
  );
}

function stop() {
  clearInterval(player);
  player = null;
}

function goTo(place) {
  const last = place >= live.history.length - 1;
  if (last) stop();
  choose({ at: last ? null : live.history[place].time });
}

/** `busy` tells whether a model is still loading, so that playback skips none. */
export function wireTimeline(busy) {
  byId("moment").oninput = ({ target }) => {
    stop();
    goTo(Number(target.value));
  };
  byId("now").onclick = () => goTo(Infinity);
  byId("hours").onchange = ({ target }) => choose({ hours: Number(target.value) });
  byId("play").onclick = () => {
    if (player) stop();
    else player = setInterval(() => busy() || goTo(position() + 1), FRAME);
    goTo(view.at ? position() : Math.max(0, live.history.length - 25));
  };
}

export function drawTimeline() {
  const slider = byId("moment");
  const time = live.history[position()]?.time;
  slider.max = Math.max(0, live.history.length - 1);
  slider.value = position();
  slider.disabled = byId("play").disabled = live.history.length < 2;
  slider.setAttribute("aria-valuetext", time ? minute(time) : "No model yet");
  byId("now").setAttribute("aria-pressed", !view.at);
  byId("hours").value = view.hours;
  show(byId("play"), player ? "Pause" : "Play");
  show(byId("moment-text"), time && minute(time));
}
