/** The order of the parts in a date such as 01/02/2031. */
export type DateOrder = 'dmy' | 'mdy';

const MONTHS = 'january february march april may june july august september october november december'.split(' ');
const TIME = /(?:T|,? )(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$/i;

/** Gives `'ambiguous'` for a date that could be either of two days, and `undefined` for what is no date. */
export function parseDate(text: string, order?: DateOrder): Date | 'ambiguous' | undefined {
  const [suffix = '', time = '00:00', zone = 'Z'] = TIME.exec(text) ?? [];
  const [day, otherDay] = new Set(readingsOf(text.slice(0, text.length - suffix.length), order).filter(isRealDay));
  if (day === undefined) return undefined;
  if (otherDay !== undefined) return 'ambiguous';
  const offset = /^[+-]/.test(zone) ? `${zone.slice(0, 3)}:${zone.length > 3 ? zone.slice(-2) : '00'}` : 'Z';
  return new Date(`${day}T${time.replace(/^\d:/, '0$&')}${offset}`);
}

export function hasTime(text: string): boolean {
  return TIME.test(text);
}

/** Every day that the text could mean, as yyyy-mm-dd. A year of two digits would be a guess, so it is not read. */
function readingsOf(text: string, order: DateOrder | undefined): string[] {
  const [a = '', b = '', c = '', ...more] = text
    .toLowerCase()
    .replace(/^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? /, '')
    .replace(/(?<=\d)(?:st|nd|rd|th)\b/, '')
    .split(/[\s,./-]+/);
  if (more.length > 0) return [];
  if (/^\d{4}$/.test(a)) return [isoDay(a, monthOf(b) ?? b, c)];
  const [first, second] = [monthOf(a), monthOf(b)];
  if (first !== undefined) return [isoDay(c, first, b)];
  if (second !== undefined) return [isoDay(c, second, a)];
  const readings = { dmy: isoDay(c, b, a), mdy: isoDay(c, a, b) };
  return order === undefined ? Object.values(readings) : [readings[order]];
}

function monthOf(word: string): string | undefined {
  const index = word.length < 3 ? -1 : MONTHS.findIndex((name) => name.startsWith(word));
  return index === -1 ? undefined : String(index + 1);
}

function isoDay(year: string, month: string, day: string): string {
  return `${year}-${month.padStart(2, '0')}-${day.padStart(2, '0')}`;
}

// Date would take 30 February for a day in March.
function isRealDay(day: string): boolean {
  return /^\d{4}-\d\d-\d\d$/.test(day) && new Date(day).toJSON()?.startsWith(day) === true;
}
