// Numbers and times as people read them. Times are in the browser's zone, which the clock names.

const NONE = "–";
export const HOUR = 3600e3;

export function fixed(value, digits = 0) {
  if (value === null || value === undefined) return NONE;
  const text = value.toFixed(digits);
  return Number(text) === 0 ? text.replace("-", "") : text.replace("-", "−");
}

export const signed = (value, digits) =>
  (Number(value.toFixed(digits)) > 0 ? "+" : "") + fixed(value, digits);
export const percent = (share, digits = 1) => `${fixed(100 * share, digits)}\u00a0%`;
export const change = (share, digits = 1) => `${signed(100 * share, digits)}\u00a0%`;
/** Repeated shots show changes of tenths of a percent, which need one more digit. */
export const digitsOf = (share) => (Math.abs(share) < 0.01 ? 2 : 1);
export const count = (number) => number.toLocaleString("en");
export const place = (point) => point.map((value) => fixed(value)).join(", ");
export const pointOf = ({ x, y, z }) => [x, y, z];
export const words = (name) => name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");
export const milliseconds = (seconds) => (typeof seconds === "number" ? fixed(1e3 * seconds, 2) : NONE);

/** Such as 2026-03-02 14:05:09. */
export function stamp(time) {
  const date = new Date(time);
  return new Date(date - 60e3 * date.getTimezoneOffset()).toISOString().slice(0, 19).replace("T", " ");
}

export const minute = (time) => stamp(time).slice(0, 16);

export function age(time, now) {
  if (!time) return NONE;
  const seconds = (now - new Date(time)) / 1e3;
  const size = Math.abs(seconds);
  const [unit, name] =
    size < 90 ? [1, "s"] : size < 5400 ? [60, "min"] : size < 172800 ? [3600, "h"] : [86400, "d"];
  return `${Math.round(size / unit)}\u00a0${name} ${seconds < -5 ? "ahead" : "ago"}`;
}
