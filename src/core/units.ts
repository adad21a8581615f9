const TIME_UNITS: [RegExp, number][] = [
  [/^(?:ms|msecs?|millis|milliseconds?)$/, 1],
  [/^(?:s|secs?|seconds?)$/, 1000],
  [/^(?:m|mins?|minutes?)$/, 60_000],
  [/^(?:h|hrs?|hours?)$/, 3_600_000],
  [/^(?:d|days?)$/, 86_400_000],
  [/^(?:w|weeks?)$/, 604_800_000],
];

/** Reads `90d`, `1m30s` or `1.5 hours` as milliseconds. A number with no unit is not a duration. */
export function parseDuration(text: string): number | undefined {
  const part = /\s*(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+)\s*/iy;
  let total: number | undefined;
  while (part.lastIndex < text.length) {
    const [, amount, unit = ''] = part.exec(text) ?? [];
    // A capital M may mean months.
    const scale = unit === 'M' ? undefined : TIME_UNITS.find(([names]) => names.test(unit.toLowerCase()))?.[1];
    if (scale === undefined) return undefined;
    total = (total ?? 0) + Number(amount) * scale;
  }
  return total === undefined || total === Infinity ? undefined : Math.round(total * 1000) / 1000;
}

/** Reads `2MB`, `512 KiB` or `100` as bytes. As in Express's own limits, a kilobyte is 1024 bytes. */
export function parseSize(text: string): number | undefined {
  const [, amount, prefix = ''] = /^\s*(\d+(?:\.\d+)?)\s*(?:([kmg])i?)?(?:b|bytes?)?\s*$/i.exec(text) ?? [];
  const bytes = Number(amount) * 1024 ** (prefix === '' ? 0 : 'kmg'.indexOf(prefix.toLowerCase()) + 1);
  return bytes <= Number.MAX_SAFE_INTEGER && (prefix !== '' || Number.isInteger(bytes)) ? Math.floor(bytes) : undefined;
}
