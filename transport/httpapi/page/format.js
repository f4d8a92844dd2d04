// Numbers and peers' text, made fit to show.

const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const compact = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, notation: "compact" });

export const count = (n) => n.toLocaleString("en");
export const rate = (n) => compact.format(n);

export const percent = (share) => (share > 0 && share < 0.01 ? "<1%" : `${Math.floor(share * 100 + 1e-9)}%`);

export function bytes(n) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  let power = 0;
  for (; n >= 1000 && power < units.length - 1; power++) n /= 1024;
  return `${threeDigits.format(n)} ${units[power]}`;
}

export function seconds(s) {
  if (s === 0) return "0";
  if (s < 1e-3) return `${threeDigits.format(s * 1e6)} µs`;
  if (s < 1) return `${threeDigits.format(s * 1e3)} ms`;
  return `${threeDigits.format(s)} s`;
}

export function span(s) {
  const parts = [[s / 86400, "d"], [(s / 3600) % 24, "h"], [(s / 60) % 60, "min"], [s % 60, "s"]];
  const shown = parts.filter(([n]) => n >= 1).slice(0, 2);
  return shown.map(([n, unit]) => `${Math.floor(n)} ${unit}`).join(" ") || "0 s";
}

// Peer ids all begin alike, so the end is what tells them apart.
export const peer = (id) => (id.length > 18 ? `${id.slice(0, 5)}…${id.slice(-10)}` : id);

// Spells out the characters that are invisible or that reorder their neighbours.
export const visible = (text) =>
  text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (c) => `\\u{${c.codePointAt(0).toString(16)}}`);
