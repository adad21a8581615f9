import { parse as parseCsv } from 'csv-parse/sync';
import { parseJson } from '../codec/json.js';
import { decodeFile } from '../codec/text-file.js';
import { InputError } from '../core/errors.js';
import { closest } from '../core/text.js';

export type Field = 'key' | 'hash' | 'name' | 'companyId' | 'orgId' | 'projectId' | 'permissions' | 'expiresAt';

export interface ImportRow {
  /** Such as "Line 3". */
  readonly where: string;
  readonly fields: Partial<Record<Field, unknown>>;
}

/** Column names, in lower case and with only their letters and digits. */
const FIELDS = new Map<string, Field>(
  Object.entries({
    key: ['key', 'apikey'],
    hash: ['hash', 'keyhash', 'sha256'],
    name: ['name'],
    companyId: ['company', 'companyid'],
    orgId: ['org', 'orgid'],
    projectId: ['project', 'projectid'],
    permissions: ['permissions', 'permission'],
    expiresAt: ['expires', 'expiresat'],
  }).flatMap(([field, names]) => names.map((name) => [name, field as Field] as const)),
);

const JSON_LIMITS = { maxDepth: 4, numbers: 'exact', uniqueKeys: true } as const;

// No message here quotes the input: any part of it may be a key.
export function fault(where: string, message: string): Error {
  return new Error(`${where}: ${message} Nothing was imported.`);
}

/** Reads CSV, JSON, JSON Lines or a plain list, whichever the input is. */
export function readRows(bytes: Buffer, as: 'keys' | 'hashes' | undefined): ImportRow[] {
  const text = decodeFile(bytes, 'The input');
  const lines = text
    .split('\n')
    .map((line, index) => ({ line: line.trim(), where: `Line ${index + 1}` }))
    .filter(({ line }) => !/^(?:#|sep=.$|[\s,;"]*$)/.test(line));
  const first = lines[0]?.line ?? '';
  if (first.startsWith('['))
    return (readJson(text, undefined) as unknown[]).map((item, index) => objectRow(item, `Item ${index + 1}`));
  if (first.startsWith('{')) return lines.map(({ line, where }) => objectRow(readJson(line, where), where));
  const delimiter = /[,;\t]/.exec(first)?.[0] ?? (fieldOf(first.split('|')[0] ?? '') && '|');
  if (delimiter !== undefined) return csvRows(text, delimiter, as);
  // Stored as a key, a header's word would let anybody in.
  if (as === undefined && /^[A-Za-z_ ]{1,20}$/.test(first))
    throw fault(
      lines[0]?.where ?? '',
      'this looks like a header. Name the column key or hash or, if it is a key, add --as keys.',
    );
  return lines.map(({ line, where }) => {
    if (as === undefined && /^[0-9a-f]{64}$/i.test(line))
      throw fault(where, 'this could be a key or a hash. Add --as hashes or --as keys.');
    if (/[,;"]/.test(line))
      throw fault(where, 'a plain list has one key on each line. CSV must start with its header.');
    return { where, fields: as === 'hashes' ? { hash: line } : { key: line } };
  });
}

function readJson(text: string, where: string | undefined): unknown {
  try {
    return parseJson(text, JSON_LIMITS);
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    const what = error.code === 'unsafe_number' ? 'a number is too large to read exactly' : 'the JSON is not valid';
    throw fault(where ?? `Line ${error.place?.line}`, `${what} at column ${error.place?.column}.`);
  }
}

function objectRow(item: unknown, where: string): ImportRow {
  if (typeof item !== 'object' || item === null) throw fault(where, 'each item must be an object.');
  const fields = fieldsOf(Object.keys(item), where);
  return { where, fields: Object.fromEntries(Object.values(item).map((value, index) => [fields[index], value])) };
}

function csvRows(text: string, delimiter: string, as: 'keys' | 'hashes' | undefined): ImportRow[] {
  const options = { delimiter, info: true, trim: true, relax_column_count: true };
  let records: { record: string[]; info: { lines: number } }[];
  try {
    records = parseCsv(withoutPreamble(text), {
      ...options,
      skip_records_with_empty_values: true,
    }) as unknown as typeof records;
  } catch (error) {
    throw fault(`Line ${(error as { lines?: number }).lines}`, 'a quote is out of place, or is never closed.');
  }
  const [header, ...rows] = records.map(({ record, info }) => ({
    cells: record.slice(0, record.findLastIndex((cell) => cell.trim() !== '') + 1).map((cell) => cell.trim()),
    written: record.length,
    where: `Line ${info.lines}`,
  }));
  const fields = header === undefined ? [] : fieldsOf(header.cells, header.where);
  if (as !== undefined && !fields.includes(as === 'keys' ? 'key' : 'hash'))
    throw fault(header?.where ?? '', `the header does not agree with --as ${as}.`);
  return rows.map(({ cells, written, where }) => {
    if (cells.length > fields.length || written < fields.length)
      throw fault(where, `it has ${written} cells, and the header has ${fields.length}.`);
    return { where, fields: Object.fromEntries(cells.map((cell, index) => [fields[index], cell])) };
  });
}

/** Comments count only above the header. Below it, a row may well start with "#". */
function withoutPreamble(text: string): string {
  return text.replace(/^(?:[ \t]*(?:#.*|sep=.)?\n)*/, (preamble) => preamble.replace(/.+/g, ''));
}

function fieldOf(name: string): Field | undefined {
  return FIELDS.get(name.toLowerCase().replace(/[^a-z0-9]/g, ''));
}

// An unknown column is refused, not dropped: it may be the one that says a key is revoked.
function fieldsOf(names: string[], where: string): Field[] {
  return names.map((name, index) => {
    const field = fieldOf(name);
    if (field !== undefined && names.findIndex((other) => fieldOf(other) === field) === index) return field;
    if (field !== undefined) throw fault(where, `${field} is given twice.`);
    const guess = closest(name, [...FIELDS.keys()]);
    const hint = guess
      ? `Did you mean "${guess}"?`
      : 'The names are key or hash, name, company, org, project, permissions and expires.';
    throw fault(where, `the name of field ${index + 1} is not known. ${hint}`);
  });
}
