import { isObject } from '../core/options.js';
import { closest } from '../core/text.js';
import type { Field } from './fields.js';
import { LAYOUT } from './layout.js';
import { configError, mergeTrees, readTree, type Tree } from './tree.js';

const PREFIX = 'GATEPACK_';

const normalizeName = (name: string) => name.toLowerCase().replace(/[^a-z0-9]/g, '');
const toVariableName = (key: string) =>
  key
    .replace(/([a-z])([A-Z])/g, '$1_$2')
    .replace(/\W/g, '_')
    .toUpperCase();

/** Lays `GATEPACK_*` variables over a tree: `GATEPACK_CLIENTS_PAY_BASE_URL` is `clients.pay.baseUrl`. */
export function applyEnvironment(file: Tree, env: NodeJS.ProcessEnv): Tree {
  let tree = file;
  for (const [variable, value] of Object.entries(env).sort()) {
    if (!variable.startsWith(PREFIX) || !value?.trim()) continue;
    const words = variable.slice(PREFIX.length).toLowerCase().split('_').filter(Boolean);
    const path = pathOf(LAYOUT, tree, words);
    if (path === undefined) refuseIfOurs(variable, words, tree);
    else tree = mergeTrees(tree, readTree(LAYOUT, nest(LAYOUT, tree, path, value), [], variable)) as Tree;
  }
  return tree;
}

/** Puts a value at a path. One number for all plans becomes the default when a plan gets its own. */
function nest(field: Field, held: unknown, [key, ...rest]: readonly string[], value: string): unknown {
  if (key === undefined || field.kind === 'leaf') return value;
  const child = (field.kind === 'group' ? field.fields[key] : field.of) as Field;
  const inner = { [key]: nest(child, isObject(held) ? held[key] : undefined, rest, value) };
  if (field.kind !== 'named' || typeof held !== 'number') return inner;
  return { default: held === Infinity ? 'unlimited' : held, ...inner };
}

/**
 * Where one key ends and the next begins shows only from trying, since keys and names have underscores of their own.
 */
function pathOf(field: Field, tree: unknown, words: readonly string[]): string[] | undefined {
  if (words.length === 0) return field.kind === 'leaf' || field.or ? [] : undefined;
  if (field.kind === 'leaf' || field.kind === 'list') return undefined;
  const inner = isObject(tree) ? tree : {};
  const known = Object.keys(field.kind === 'group' ? field.fields : inner);
  // A name that the file has comes before one that the variable would make.
  for (const mayBeNew of field.kind === 'named' ? [false, true] : [false]) {
    for (let length = 1; length <= words.length; length++) {
      const start = words.slice(0, length);
      const key = mayBeNew ? start.join('-') : known.find((each) => normalizeName(each) === start.join(''));
      const rest =
        key &&
        pathOf((field.kind === 'group' ? field.fields[key] : field.of) as Field, inner[key], words.slice(length));
      if (rest) return [key as string, ...rest];
    }
  }
  return undefined;
}

// Others share the prefix: the command's GATEPACK_DB, and what Kubernetes sets for a service named gatepack.
function refuseIfOurs(variable: string, words: readonly string[], tree: Tree): void {
  const guess = closest(variable, [...variablesOf(LAYOUT, tree, PREFIX.slice(0, -1))]);
  const inSection = Object.keys(LAYOUT.fields).some((section) => words.join('').startsWith(normalizeName(section)));
  if (guess === undefined && !inSection) return;
  throw configError(variable, `this is not a known setting.${guess === undefined ? '' : ` Did you mean ${guess}?`}`);
}

function* variablesOf(field: Field, tree: unknown, name: string): Generator<string> {
  if (field.kind === 'leaf') return yield name;
  if (field.kind === 'named' && field.or) yield name;
  const inner = isObject(tree) ? tree : {};
  const children =
    field.kind === 'group' ? Object.entries(field.fields) : Object.keys(inner).map((key) => [key, field.of] as const);
  for (const [key, child] of children) yield* variablesOf(child, inner[key], `${name}_${toVariableName(key)}`);
}
