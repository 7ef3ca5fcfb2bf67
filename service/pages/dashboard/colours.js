// The fields that can be mapped, and their colour scales. Blue against orange survives colour blindness.

import { ink } from "./dom.js";
import { change, fixed, percent } from "./format.js";
import { live } from "./live.js";

const VIRIDIS = ["#440154", "#414487", "#2a788e", "#22a884", "#7ad151", "#fde725"];
const speed = (value) => `${fixed(value)}\u00a0m/s`;

export const FIELDS = {
  change: { label: "Change", title: "Change of Vp", text: change, ends: ["slower", "faster"] },
  vp: { label: "Vp", title: "P-wave velocity", text: speed },
  vs: { label: "Vs", title: "S-wave velocity", text: speed },
  change_std: { label: "Uncertainty", title: "Uncertainty of the change, 1 s.d.", text: percent },
  detectable: { label: "Detectable", title: "Smallest detectable change", text: percent },
  noise: { label: "Noise", title: "Change of Vs", text: (share) => change(share, 3), ends: ["slower", "faster"] },
};

const speedRanges = {}; // only ever widened, so that a colour keeps its meaning during playback

function speedRange(field, planes) {
  const values = Float32Array.from(planes.flatMap((plane) => plane.values.flat())).sort();
  const [low, high] = [0.02, 0.98].map((share) => values[Math.floor(share * values.length)] / 100);
  const [lowest, highest] = speedRanges[field] ?? [Infinity, -Infinity];
  speedRanges[field] = [
    Math.min(lowest, 100 * Math.ceil(low - 1)),
    Math.max(highest, 100 * Math.floor(high + 1)),
  ];
  return speedRanges[field];
}

/** The scales of change are fixed by the site's levels, never by the data. */
export function scaleOf(field, planes) {
  const { rise, fall } = live.site.thresholds;
  const reach = 2 * Math.max(rise.alarm, fall.alarm);
  if (field === "change") return { range: [-reach, reach], stops: ink("change").split(/\s+/) };
  if (field === "noise") {
    return { range: [-planes[0].caution, planes[0].caution], stops: ink("change").split(/\s+/) };
  }
  if (field === "vp" || field === "vs") return { range: speedRange(field, planes), stops: VIRIDIS };
  return {
    range: [0, field === "detectable" ? live.site.observed : reach / 4],
    stops: [...VIRIDIS].reverse(),
  };
}

/** A function from a value to its red, green and blue. */
export function painter({ range: [low, high], stops }) {
  const colours = stops.map((hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));
  const shades = Array.from({ length: 255 }, (_, shade) => {
    const along = (shade / 254) * (colours.length - 1);
    const stop = Math.min(Math.floor(along), colours.length - 2);
    return colours[stop].map((from, channel) => from + (along - stop) * (colours[stop + 1][channel] - from));
  });
  return (value) => shades[Math.round(254 * Math.min(Math.max((value - low) / (high - low), 0), 1))];
}
