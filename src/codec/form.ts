import { InputError } from '../core/errors.js';
import { quote } from '../core/text.js';
import { decodeText, hasWideEncoding, strictDecoder } from './charset.js';
import { valueAt } from './place.js';

export const FORM_TYPE = 'application/x-www-form-urlencoded';
export const MULTIPART_TYPE = 'multipart/form-data';
export const MAX_FIELDS = 1000;
export const MAX_INDEX = 999;
const MAX_BRACKETS = 32;

/** A name and its value, which is text unless another parser has made something of it. */
export type Field<Value = unknown> = readonly [name: string, value: Value];
export type Fields = Record<string, unknown>;

export interface FormLimits {
  readonly maxFields: number;
  readonly maxDepth: number;
}

/** The fields of a URL-encoded body. Its escapes stand for bytes in its charset. */
export function readForm(bytes: Buffer, charset: string | undefined, maxFields: number): Field<string>[] {
  if (hasWideEncoding(bytes, charset)) return readForm(Buffer.from(decodeText(bytes, charset)), 'utf-8', maxFields);
  const hasMark = bytes.toString('hex', 0, 3) === 'efbbbf';
  const decode = percentDecoder('form', hasMark ? undefined : charset);
  return splitFields(bytes.toString('latin1', hasMark ? 3 : 0), maxFields).map(([name, value]) => [
    decode(name),
    decode(value),
  ]);
}

/** The fields of a URL's query, in order. */
export function readQuery(url: string, maxFields: number): Field<string>[] {
  return splitFields(queryText(url), maxFields).map(([name, value]) => [decodeQueryText(name), decodeQueryText(value)]);
}

export function queryText(url: string): string {
  return url.includes('?') ? (/\?([^#]*)/.exec(url)?.[1] ?? '') : '';
}

export const decodeQueryText = percentDecoder('query', undefined);

/** Splits `a=1&b=2`, and decodes nothing. */
export function splitFields(text: string, maxFields: number): Field<string>[] {
  const fields: Field<string>[] = [];
  for (const [field] of text.matchAll(/[^&]+/g)) {
    if (fields.length === maxFields) throw tooManyFields(maxFields);
    const equals = field.indexOf('=');
    fields.push(equals === -1 ? [field, ''] : [field.slice(0, equals), field.slice(equals + 1)]);
  }
  return fields;
}

/** A name that is repeated gives a list. Brackets mean nothing. */
export function flatFields(fields: readonly Field[]): Fields {
  const all: Fields = Object.create(null);
  for (const [name, value] of fields) if (name !== '__proto__') add(all, name, value, name, false);
  return all;
}

/** Reads `a[b]=1` as an object, and `a[]=1` or a repeated name as a list. `a[0]` gives an object whose key is "0". */
export function nestFields(fields: readonly Field[], { maxFields, maxDepth }: FormLimits): Fields {
  if (fields.length > maxFields) throw tooManyFields(maxFields);
  const all: Fields = Object.create(null);
  for (const [name, value] of fields) put(all, stepsOf(name, Math.min(maxDepth - 1, MAX_BRACKETS)), value, name);
  return all;
}

/** multer reads `a[9999999]` as an array of that length. Such an array becomes an object of its indexes, as ours would be. */
export function withoutHoles(value: unknown, depth = 0): unknown {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return value;
  if (depth > MAX_BRACKETS)
    throw new InputError('nesting_too_deep', `A name has more than ${MAX_BRACKETS} pairs of brackets.`);
  const entries = Object.entries(value).map(([key, item]) => [key, withoutHoles(item, depth + 1)]);
  return Array.isArray(value) && entries.length === value.length
    ? entries.map(([, item]) => item)
    : Object.fromEntries(entries);
}

/** Undoes the nesting of one name, for a schema whose property is itself called `tags[]` or `page[size]`. */
export function unnest(fields: Fields, name: string): Fields {
  const steps = stepsOf(name, MAX_BRACKETS);
  const path = steps.at(-1) === '' ? steps.slice(0, -1) : steps;
  const value = steps.length === 1 || name in fields ? undefined : valueAt(fields, path);
  if (value === undefined) return fields;
  const without = (holder: Fields, [key = '', ...rest]: readonly string[]): Fields => {
    const { [key]: inner, ...others } = holder;
    const left = rest.length === 0 ? {} : without(inner as Fields, rest);
    return Object.keys(left).length === 0 ? others : { ...others, [key]: left };
  };
  return { ...without(fields, path), [name]: Array.isArray(value) && value.length === 1 ? value[0] : value };
}

/** `a[b][]` has the steps "a", "b" and "". A name whose brackets do not pair up is one step. */
function stepsOf(name: string, maxBrackets: number): string[] {
  const open = name.indexOf('[');
  const inner = open > 0 && name.endsWith(']') ? name.slice(open + 1, -1).split('][', maxBrackets + 1) : [];
  const steps =
    inner.length === 0 || inner.some((step) => /[[\]]/.test(step)) ? [name] : [name.slice(0, open), ...inner];
  if (steps.length - 1 > maxBrackets)
    throw new InputError('nesting_too_deep', `The name ${quote(name)} has more than ${maxBrackets} pairs of brackets.`);
  if (steps.includes('__proto__')) throw new InputError('forbidden_key', `The name ${quote(name)} is not allowed.`);
  return steps;
}

function put(into: Fields, [key = '', ...rest]: readonly string[], value: unknown, name: string): void {
  const isList = rest[0] === '';
  if (rest.length === (isList ? 1 : 0)) {
    add(into, key, value, name, isList);
    return;
  }
  into[key] ??= isList ? [] : Object.create(null);
  const holder = into[key];
  if (!isList) {
    if (!isFields(holder)) throw conflict(name);
    put(holder, rest, value, name);
    return;
  }
  const [, ...steps] = rest;
  if (!Array.isArray(holder) || steps[0] === '') throw conflict(name);
  // As in Rails, `a[][x]=1&a[][y]=2` fills one item, and a field that the item has already starts the next.
  if (!isFields(holder.at(-1)) || has(holder.at(-1), steps)) holder.push(Object.create(null));
  put(holder.at(-1), steps, value, name);
}

function add(into: Fields, key: string, value: unknown, name: string, isList: boolean): void {
  const earlier = into[key];
  if (isFields(earlier)) throw conflict(name);
  // A copy, since a list that another parser has made may still be in use.
  if (earlier === undefined) into[key] = isList || Array.isArray(value) ? [value].flat() : value;
  else if (Array.isArray(earlier)) earlier.push(...[value].flat());
  else into[key] = [earlier, value].flat();
}

function has(fields: unknown, [key, ...rest]: readonly string[]): boolean {
  if (key === undefined) return true;
  return key !== '' && isFields(fields) && key in fields && has(fields[key], rest);
}

function isFields(value: unknown): value is Fields {
  return typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === null;
}

/** The decoder takes text in which each character is one byte. A "%" that starts no escape stands for itself. */
function percentDecoder(source: string, charset: string | undefined): (text: string) => string {
  const decode = strictDecoder(charset);
  return (text) => {
    if (!/[%+\x80-\uffff]/.test(text)) return text;
    // Node never gives characters past one byte, but a mock or a Lambda adapter may.
    const bytes = Buffer.from(text, /[\u0100-\uffff]/.test(text) ? 'utf8' : 'latin1');
    try {
      return decode(unescapeBytes(bytes));
    } catch {
      throw new InputError(
        'invalid_encoding',
        `The ${source} has characters or escapes that are not valid ${charset ?? 'UTF-8'}.`,
      );
    }
  };
}

const HEX = new Int8Array(256).map((_, code) => '0123456789abcdef'.indexOf(String.fromCharCode(code).toLowerCase()));

function unescapeBytes(bytes: Buffer): Buffer {
  const digitAt = (index: number) => HEX[bytes[index] ?? 0] as number;
  let length = 0;
  for (let at = 0; at < bytes.length; at++) {
    const byte = bytes[at] as number;
    const isEscape = byte === 0x25 && digitAt(at + 1) >= 0 && digitAt(at + 2) >= 0;
    bytes[length++] = isEscape ? digitAt(++at) * 16 + digitAt(++at) : byte === 0x2b ? 0x20 : byte;
  }
  return bytes.subarray(0, length);
}

function tooManyFields(maxFields: number): InputError {
  return new InputError('invalid_form', `A form or a query may have ${maxFields} fields at most.`);
}

function conflict(name: string): InputError {
  return new InputError(
    'invalid_form',
    `The field ${quote(name)} does not fit with an earlier one. One name cannot be both an object and a value or a list.`,
  );
}
