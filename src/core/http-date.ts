const MONTHS = ['jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec'];
const TIME = String.raw`(?<hour>[01]\d|2[0-3]):(?<minute>[0-5]\d):(?<second>[0-5]\d|60)`;

/** The three forms of RFC 9110, section 5.6.7, in any letter case. */
const FORMS = [
  String.raw`[a-z]{3}, (?<day>\d\d) (?<month>[a-z]{3}) (?<year>\d{4}) ${TIME} GMT`,
  String.raw`[a-z]{6,9}, (?<day>\d\d)-(?<month>[a-z]{3})-(?<year>\d\d) ${TIME} GMT`,
  String.raw`[a-z]{3} (?<month>[a-z]{3}) (?<day>[ \d]\d) ${TIME} (?<year>\d{4})`,
].map((form) => new RegExp(`^${form}$`, 'i'));

/** Epoch milliseconds. `Date.parse` will not do: it finds a date in "0", and reads asctime in the local zone. */
export function parseHttpDate(text: string | undefined, now = Date.now()): number | undefined {
  if (text === undefined) return undefined;
  for (const form of FORMS) {
    const parts = form.exec(text.trim())?.groups;
    if (parts === undefined) continue;
    const month = MONTHS.indexOf((parts.month as string).toLowerCase());
    const date = new Date(0);
    date.setUTCFullYear(fullYear(parts.year as string, now), month, Number(parts.day));
    if (date.getUTCMonth() !== month) return undefined;
    return date.setUTCHours(Number(parts.hour), Number(parts.minute), Number(parts.second));
  }
  return undefined;
}

/** Two digits mean the latest such year that is at most fifty years ahead. */
function fullYear(digits: string, now: number): number {
  if (digits.length === 4) return Number(digits);
  const latest = new Date(now).getUTCFullYear() + 50;
  return latest - ((latest - Number(digits)) % 100);
}

/** The wait that a response asks for, in milliseconds. Junk is `undefined`. */
export function parseRetryAfter(
  headers: { 'retry-after'?: string; date?: string },
  now = Date.now(),
): number | undefined {
  const text = headers['retry-after']?.trim() ?? '';
  if (/^\d+(?:\.\d+)?$/.test(text)) return Math.min(Number(text), 2 ** 31) * 1000;
  const until = parseHttpDate(text, now);
  // Measured against the sender's own clock, which may be far from ours.
  return until === undefined ? undefined : Math.max(0, until - (parseHttpDate(headers.date, now) ?? now));
}
