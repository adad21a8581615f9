import { shorten } from '../core/text.js';

export const OTHER = 'other';

const SEGMENTS: [RegExp, string][] = [
  [/^[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i, ':uuid'],
  [/^\d+$/, ':id'],
  [/^[0-9a-f]{16,}$/i, ':hash'],
  // Tokens, prefixed ids and e-mail addresses: as many as there are users, and not for a metric to hold.
  [/^(?=.*\d).{20,}$|^.{32,}$|@|%40/, ':token'],
];

/** Turns `/users/42` into `/users/:id`. */
export function templateOf(path: string): string {
  return path.replace(/[^/]+/g, (segment) => SEGMENTS.find(([pattern]) => pattern.test(segment))?.[1] ?? segment);
}

/** Makes a filter that lets so many distinct values through, and gives `other` for any that come later. */
export function bounded(max: number): (value: string) => string {
  const seen = new Set<string>();
  return (given) => {
    const value = shorten(given, 200);
    if (seen.size < max) seen.add(value);
    return seen.has(value) ? value : OTHER;
  };
}
