import { EXPIRY_RULE } from '../auth/keys/record.js';
import { parseDuration } from '../core/units.js';
import { type DateOrder, parseDate } from './dates.js';

export const EXPIRY_FORMS =
  'a date such as 2031-01-31 or 31 Jan 2031, a time with its zone such as 2031-01-31T18:00Z, or a span such as 90d (s, m for minutes, h, d or w)';

/** Nothing is guessed: 01/02/2031 needs an `order`, and a time with no zone is not read at all. */
export function parseExpiry(text: string, order?: DateOrder): Date | undefined {
  const span = parseDuration(text);
  const date = span === undefined ? parseDate(text.trim(), order) : new Date(Date.now() + span);
  return EXPIRY_RULE.test(date) ? (date as Date) : undefined;
}

/** Reads `a,b`, `a b`, and the forms in which databases export a list: `{a,b}` and `["a","b"]`. */
export function parsePermissions(text: string): string[] {
  const items = /^[[{](.*)[\]}]$/s.exec(text.trim())?.[1]?.replaceAll('"', '') ?? text;
  return items.split(/[\s,;]+/).filter(Boolean);
}
