// What the service last said, and how long ago it said it.

import { all, get, Refusal } from "./api.js";

const PAUSE = 1500;
const PATIENCE = 6000; // with no answer for this long, nothing on the screen can be trusted
const TICK = 500;
const LONGEST_BLOCK = 30e3; // past this the screen is stale, even if it was the page that stood still
const WORKINGS_PAUSE = 60e3;

export const live = {
  site: null,
  status: null,
  alerts: [],
  zones: [],
  sensors: [],
  history: [],
  workings: { segments: [], flat: false },
  workingsFault: null,
  refusal: null, // why the service will not answer this viewer
};

let heard = Date.now(); // by this browser's clock, which may be wrong but does run through a sleep
let ticks = 0; // since then. While a slow drawing blocks the page there are none, and it can hear nothing
let failed = false;
let asked = 0;
let listener = () => {};

setInterval(() => ticks++, TICK);

/** The time by the service's clock. */
export const now = () => (live.status ? Date.parse(live.status.time) + Date.now() - heard : Date.now());

/** A hidden tab may be allowed to ask only once a minute, so there only a failure counts. */
export function isLost() {
  const silence = Math.abs(Date.now() - heard);
  const listened = document.hidden || ticks * TICK >= PATIENCE || silence > LONGEST_BLOCK;
  const overdue = silence > PATIENCE && listened;
  return failed ? overdue || !live.status : overdue && !document.hidden;
}

export async function poll() {
  const turn = ++asked;
  try {
    // The status comes first, so that the lists are never older than the version that it names.
    const status = await get("status", {}, 5);
    const [site, alerts, zones, sensors, history] = await Promise.all([
      get("site"),
      all("alerts", { state: "open", limit: 1000 }),
      all("zones"),
      all("sensors"),
      all("model/history"),
    ]);
    if (turn !== asked) return;
    if (live.site && JSON.stringify(site) !== JSON.stringify(live.site)) location.reload();
    const admitted = !live.site || live.refusal;
    Object.assign(live, { site, status, alerts, zones, sensors, history, refusal: null });
    heard = Date.now();
    ticks = 0;
    failed = false;
    if (admitted) readWorkings();
  } catch (error) {
    if (turn !== asked) return;
    failed = true;
    live.refusal = error instanceof Refusal && [401, 403].includes(error.status) ? error : null;
  }
  listener();
}

async function readWorkings() {
  try {
    live.workings = await get("workings", {}, 120);
    live.workingsFault = null;
  } catch (error) {
    live.workingsFault = error.message;
  }
  listener();
}

export async function keepPolling(callback) {
  listener = callback;
  setInterval(() => live.site && !live.refusal && readWorkings(), WORKINGS_PAUSE);
  for (;;) {
    await poll();
    await new Promise((resolve) => setTimeout(resolve, PAUSE));
  }
}
