// Numbers and times as text.

export function number(value) {
  if (value === null || value === undefined) {
    return "–";
  }
  if (Number.isInteger(value)) {
    return value.toLocaleString("en-US");
  }
  return Math.abs(value) < 1e-4 ? value.toExponential(1) : String(Number(value.toPrecision(3)));
}

export function day(time) {
  return new Date(time).toISOString().slice(0, 10);
}

export function minute(time) {
  return time === null ? "–" : new Date(time).toISOString().slice(0, 16).replace("T", " ");
}
