// Figures in words. The API sends null for what is unknown or infinite.

const UNKNOWN = "–";
const UNITS = [["days", 86400, 2], ["h", 3600, 1.5], ["min", 60, 1.5], ["s", 1, 0]];
const DATE = new Intl.DateTimeFormat(undefined, {
  month: "short", day: "numeric", hour: "2-digit", minute: "2-digit",
});

export const count = (value) => value?.toLocaleString("en") ?? UNKNOWN;
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const rough = (value) => value?.toExponential(1) ?? UNKNOWN;
export const date = (text) => DATE.format(new Date(text));

export function precise(value, digits = 7) {
  if (value == null) return UNKNOWN;
  return value && Math.abs(value) < 1e-3 ? value.toExponential(digits - 3) : value.toPrecision(digits);
}

export function duration(seconds) {
  const [name, size] = UNITS.find(([, size, least]) => seconds >= least * size) ?? UNITS.at(-1);
  return `${(seconds / size).toFixed(seconds < 10 * size ? 1 : 0)} ${name}`;
}
