import { EXPIRY_RULE } from '../auth/keys/record.js';
import { parseDuration } from '../core/units.js';

export const EXPIRY_FORMS =
  'a date such as 2031-01-31, a time with its zone such as 2031-01-31T18:00Z, or a span such as 90d (s, m for minutes, h, d or w)';

const ISO_TIME =
  /^(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|UTC|[+-]\d\d(?::?\d\d)?))?$/i;

/** Forms that could be read in two ways, such as 01/02/2031 or a time with no zone, are not read at all. */
export function parseExpiry(text: string): Date | undefined {
  const span = parseDuration(text);
  const date = span === undefined ? parseTime(text.trim()) : new Date(Date.now() + span);
  return EXPIRY_RULE.test(date) ? date : undefined;
}

function parseTime(text: string): Date | undefined {
  const [, year, month = '', day = '', time = '00:00', zone = 'Z'] = ISO_TIME.exec(text) ?? [];
  const date = `${year}-${month.padStart(2, '0')}-${day.padStart(2, '0')}`;
  // Date would take 30 February for a day in March.
  if (!new Date(date).toJSON()?.startsWith(date)) return undefined;
  const offset = /^[ZU]/i.test(zone) ? 'Z' : `${zone.slice(0, 3)}:${zone.length > 3 ? zone.slice(-2) : '00'}`;
  return new Date(`${date}T${time}${offset}`);
}

/** Reads `a,b`, `a b`, and the forms in which databases export a list: `{a,b}` and `["a","b"]`. */
export function parsePermissions(text: string): string[] {
  const items = /^[[{](.*)[\]}]$/s.exec(text.trim())?.[1]?.replaceAll('"', '') ?? text;
  return items.split(/[\s,;]+/).filter(Boolean);
}
