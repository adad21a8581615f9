import { SetupError } from '../core/errors.js';
import { isObject } from '../core/options.js';
import { closest, printable, quote } from '../core/text.js';
import type { Field, Group, Leaf } from './fields.js';

/** Values that have been read and checked, still under their names in the file. */
export type Tree = Record<string, unknown>;

/** `source` is a file or a variable. */
export function configError(source: string, message: string): SetupError {
  return new SetupError('invalid_config', printable(`${source}: ${message}`));
}

const at = (path: readonly string[]) => path.join('.') || 'the top level';
const isUnset = (value: unknown) => value == null || value === '' || value === 'null' || value === '~';

/** Checks what one source says, and reads its durations, sizes and numbers. */
export function readTree(field: Field, value: unknown, path: readonly string[], source: string): unknown {
  if (field.kind === 'leaf') return readLeaf(field, value, path, source);
  if (field.kind === 'list') {
    if (!Array.isArray(value)) throw configError(source, `${at(path)} must be a list.`);
    return value.map((item, index) => readTree(field.of, item, [...path, String(index)], source));
  }
  if (!isObject(value)) {
    const other = field.or;
    const keys =
      field.kind === 'group'
        ? `keys such as ${Object.keys(field.fields).slice(0, 3).join(', ')}`
        : 'names, each with its value';
    if (other === undefined) throw configError(source, `${at(path)} must hold ${keys}.`);
    return readLeaf({ ...other, expects: `${other.expects}, or hold ${keys}` }, value, path, source);
  }
  const entries = Object.entries(value).flatMap(([key, item]) => {
    const child = field.kind === 'group' ? fieldOf(field, key, path, source) : field.of;
    // A name with nothing under it is a breaker or a client on its defaults.
    if (isUnset(item)) return field.kind === 'named' && child.kind === 'group' ? [[key, {}]] : [];
    return [[path.at(-1) === 'headers' ? key.toLowerCase() : key, readTree(child, item, [...path, key], source)]];
  });
  return Object.fromEntries(entries);
}

function readLeaf(leaf: Leaf, value: unknown, path: readonly string[], source: string): unknown {
  if (/\$\{\w+(?::-.*)?\}/.test(String(value))) {
    throw configError(
      source,
      `${at(path)} names a variable, and none is expanded. Set the key itself with a GATEPACK_ variable.`,
    );
  }
  const result = leaf.read(value);
  if (result !== undefined) return result;
  const shown = leaf.secret || isObject(value) ? '' : `, but it is ${quote(String(value))}`;
  throw configError(
    source,
    `${at(path)} must be ${leaf.expects}${shown}. ${leaf.fix?.(String(value).trim()) ?? ''}`.trim(),
  );
}

function fieldOf({ fields }: Group, key: string, path: readonly string[], source: string): Field {
  if (Object.hasOwn(fields, key)) return fields[key] as Field;
  const known = Object.keys(fields);
  const guess = closest(key.replace(/[-_ ]/g, ''), known);
  const hint = guess === undefined ? `The keys there are: ${known.join(', ')}.` : `Did you mean "${guess}"?`;
  // A line such as "bearer:abc", with no space, is all key.
  throw configError(source, `${at([...path, key.replace(/[:=].+/s, ':…')])} is not a known key. ${hint}`);
}

/** Of these, one replaces the others. */
const ALTERNATIVES = [
  ['basic', 'bearer', 'oauth2'],
  ['statuses', 'exceptStatuses'],
];

/** `over` wins, key by key. A list is one value, and `true` does not wipe out the options that it turns on. */
export function mergeTrees(base: unknown, over: unknown): unknown {
  if (!isObject(base) || !isObject(over)) return over === true && isObject(base) ? base : (over ?? base);
  const replaced = ALTERNATIVES.filter((keys) => keys.some((key) => key in over)).flat();
  const keys = new Set([...Object.keys(base).filter((key) => !replaced.includes(key)), ...Object.keys(over)]);
  const own = (tree: Tree, key: string) => (Object.hasOwn(tree, key) ? tree[key] : undefined);
  return Object.fromEntries([...keys].map((key) => [key, mergeTrees(own(base, key), own(over, key))]));
}

/** Turns a merged tree into options, under their names in code. */
export function buildOptions(field: Field, value: unknown, path: readonly string[], source: string): unknown {
  if (field.kind === 'leaf' || typeof value !== 'object') return value;
  const entries = Object.entries(value as Tree).map(([key, item]) => {
    const child = (field.kind === 'group' ? field.fields[key] : field.of) as Field;
    const suffix = field.kind === 'group' && child.kind === 'leaf' ? (child.suffix ?? '') : '';
    return [key + suffix, buildOptions(child, item, [...path, key], source)];
  });
  if (field.kind === 'named' && field.or && !('default' in (value as Tree)))
    throw configError(source, `${at([...path, 'default'])} is missing. It serves a tenant with no plan.`);
  if (field.kind !== 'group')
    return field.kind === 'list' ? entries.map(([, item]) => item) : Object.fromEntries(entries);

  for (const [key, child] of Object.entries(field.fields)) {
    const leaf = child.kind === 'leaf' ? child : child.or;
    if (!leaf?.required || key in (value as Tree)) continue;
    throw configError(source, `${at([...path, key])} is missing. It must be ${leaf.expects}.`);
  }
  const clash = ALTERNATIVES.map((keys) => keys.filter((key) => key in (value as Tree))).find(
    (keys) => keys.length > 1,
  );
  if (clash !== undefined) throw configError(source, `${at(path)} has ${clash.join(' and ')}. Keep one.`);
  try {
    const options = Object.fromEntries(entries);
    return field.build?.(options, path.at(-1) ?? '') ?? options;
  } catch (error) {
    throw configError(source, `${at(path)}: ${(error as Error).message}`);
  }
}
