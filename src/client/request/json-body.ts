import { randomUUID } from 'node:crypto';
import { Stream } from 'node:stream';
import { toPointer } from '../../codec/place.js';
import { optionError } from '../../core/options.js';
import { quote } from '../../core/text.js';
import { tagOf } from './values.js';

/** Writes a value as JSON, a bigint as its digits. What `JSON.stringify` would quietly turn into `{}` or `null` is refused. */
export function toJson(value: unknown): string {
  let text: string;
  try {
    text = stringify(value).valueOf();
  } catch (cause) {
    throw optionError('The client', 'json cannot be written as JSON.', cause);
  }
  const lost = findLoss(value);
  if (lost === undefined) return text;
  const where = lost.path.length === 0 ? 'json' : `json at ${quote(toPointer(lost.path))}`;
  throw optionError('The client', `${where} is ${lost.what}, which JSON cannot hold. Convert it first.`);
}

function stringify(value: unknown): string {
  try {
    return JSON.stringify(value);
  } catch {
    // A replacer is slow, so it is kept for the values that need one.
    const mark = randomUUID();
    const marked = JSON.stringify(value, (_key, item) => (typeof item === 'bigint' ? mark + item : item));
    return marked.replace(new RegExp(`"${mark}(-?\\d+)"`, 'g'), '$1');
  }
}

function findLoss(value: unknown): { what: string; path: string[] } | undefined {
  if (typeof value === 'number') return Number.isFinite(value) ? undefined : { what: String(value), path: [] };
  if (typeof value !== 'object' || value === null) return undefined;
  if (typeof (value as { toJSON?: unknown }).toJSON === 'function')
    return tagOf(value) === 'Date' && Number.isNaN(Number(value)) ? { what: 'an invalid Date', path: [] } : undefined;
  const what = Array.isArray(value) || value.constructor === Object ? undefined : opaqueKind(value);
  if (what !== undefined) return { what, path: [] };
  for (const key of Object.keys(value)) {
    const lost = findLoss((value as Record<string, unknown>)[key]);
    if (lost !== undefined) return { what: lost.what, path: [key, ...lost.path] };
  }
  return undefined;
}

/** Names an object whose content is not in its fields. */
function opaqueKind(value: object): string | undefined {
  if (value instanceof Stream) return 'a stream';
  const tag = tagOf(value);
  const hidesContent =
    ArrayBuffer.isView(value) || (!/^(?:Object|String|Number|Boolean)$/.test(tag) && Object.keys(value).length === 0);
  return hidesContent ? `of the type ${tag}` : undefined;
}
