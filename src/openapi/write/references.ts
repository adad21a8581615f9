import { unescape as unescapeText } from 'node:querystring';
import { roundedText } from '../../codec/json.js';
import { fromPointer, valueAt } from '../../codec/place.js';
import { isObject } from '../../core/options.js';
import { mapSubschemas, type SchemaObject } from '../../validation/subschemas.js';
import { absolute } from '../absolute.js';

const HOME = 'schema://app/';

/** Finds what the references within one JSON Schema lead to. `others` are the schemas that it may name, by their ids. */
export class References {
  readonly #bases = new Map<object, string>();
  readonly #named = new Map<string, unknown>();

  readonly #unindexed: (readonly [string, unknown])[];

  constructor(root: SchemaObject, others: object = {}) {
    this.#unindexed = [['root', root], ...Object.entries(others)];
  }

  /** A dynamic reference is read as a plain one, which at worst allows more. */
  targetOf(schema: SchemaObject): { target: unknown; name: string } | undefined {
    const reference = schema.$ref ?? schema.$dynamicRef ?? schema.$recursiveRef;
    if (typeof reference !== 'string') return undefined;
    // Most schemas have no references, and are never indexed.
    for (const [key, each] of this.#unindexed.splice(0)) {
      this.#named.set(absolute(key, HOME), each);
      if (isObject(each)) this.#index(each, absolute(key, HOME));
    }
    const url = absolute(reference, this.#bases.get(schema) ?? HOME);
    const [file = '', fragment = ''] = url.split(/#(.*)/s);
    const path = fragment.startsWith('/') ? fromPointer(unescapeText(fragment)) : undefined;
    const target = path ? valueAt(this.#named.get(file), path) : this.#named.get(fragment ? url : file);
    if (isObject(target) && !this.#bases.has(target)) this.#index(target, file);
    return { target, name: reference === '#' ? '' : (path?.at(-1) ?? nameIn(url)) };
  }

  /** A text that is equal for two schemas if they are, with all that they refer to. */
  identityOf(schema: SchemaObject): string {
    const reached = new Set<unknown>([schema]);
    const visit = (part: SchemaObject) => {
      reached.add(this.targetOf(part)?.target ?? schema);
      mapSubschemas(withoutPlacing(part), visit);
    };
    for (const each of reached) if (isObject(each)) visit(each);
    return roundedText([...reached].map((each) => (isObject(each) ? withoutPlacing(each) : each)));
  }

  #index(schema: SchemaObject, outer: string): void {
    const { $id, $anchor, $dynamicAnchor } = schema;
    const id = typeof $id === 'string' ? absolute($id, outer).replace(/#$/, '') : undefined;
    const base = id?.split('#')[0] ?? outer;
    this.#bases.set(schema, base);
    if (id !== undefined) this.#named.set(id, schema);
    for (const anchor of [$anchor, $dynamicAnchor])
      if (anchor !== undefined) this.#named.set(`${base}#${anchor}`, schema);
    mapSubschemas(schema, (part) => this.#index(part, base));
  }
}

const PLACING = new Set([
  '$schema',
  '$id',
  'id',
  '$anchor',
  '$dynamicAnchor',
  '$recursiveAnchor',
  '$defs',
  'definitions',
]);

/** A schema without the keywords that tie it to the place where it was written. */
export function withoutPlacing(schema: SchemaObject): SchemaObject {
  return Object.fromEntries(Object.entries(schema).filter(([keyword]) => !PLACING.has(keyword)));
}

/** The last part of an id or a URL, as the name of a component. */
export function nameIn(id: string): string {
  return /([^/#:]*?)(?:\.json)?#?$/.exec(id)?.[1] ?? '';
}
