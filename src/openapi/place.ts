import { relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { toPointer } from '../codec/place.js';
import { SetupError } from '../core/errors.js';
import { isObject } from '../core/options.js';
import { printable } from '../core/text.js';

/** Finds what a reference points at. */
export type Resolver = (reference: string, from: Place) => Place | undefined;

/** A value in an OpenAPI document, which knows where it stands. */
export class Place {
  readonly value: unknown;
  /** The URL that references here are relative to: the file's, or that of a schema's `$id`. */
  readonly base: string;
  readonly #resolve: Resolver;
  readonly #parent: Place | undefined;
  /** The key within the parent or, at the top, the file's name. */
  readonly #key: string;

  private constructor(value: unknown, base: string, resolve: Resolver, parent: Place | undefined, key: string) {
    const id = isObject(value) ? value.$id : undefined;
    this.value = value;
    this.base = typeof id === 'string' && URL.canParse(id, base) ? new URL(id, base).href.replace(/#.*/, '') : base;
    this.#resolve = resolve;
    this.#parent = parent;
    this.#key = key;
  }

  static top(value: unknown, url: string, resolve: Resolver, name = nameOf(url)): Place {
    return new Place(value, url, resolve, undefined, name);
  }

  get key(): string {
    return this.#key;
  }

  /** The value as an object. Anything else has no fields. */
  get fields(): Readonly<Record<string, unknown>> {
    return isObject(this.value) ? this.value : {};
  }

  at(...path: readonly (string | number)[]): Place {
    let place: Place = this;
    for (const step of path) {
      const holder = Object(place.value);
      place = new Place(
        Object.hasOwn(holder, step) ? holder[step] : undefined,
        place.base,
        this.#resolve,
        place,
        `${step}`,
      );
    }
    return place;
  }

  /** The items of an array, or the values of an object. */
  children(): Place[] {
    return typeof this.value === 'object' ? Object.keys(this.value ?? {}).map((key) => this.at(key)) : [];
  }

  /** What a reference that is written here points at, if that exists. */
  find(reference: string): Place | undefined {
    return this.#resolve(reference, this);
  }

  /** What this object's `$ref` points at, if it has one. */
  target(): Place | undefined {
    const { $ref, $dynamicRef } = this.fields;
    const reference = $ref ?? $dynamicRef;
    if (typeof reference !== 'string') return undefined;
    const found = this.find(reference);
    if (found !== undefined) return found;
    const isRemote = /^(?:https?:)?\/\//i.test(reference);
    const fault = isRemote ? 'is on the network. Save that file beside the document' : 'points at nothing';
    throw this.error(`the reference "${reference.replace(/\/\/[^/]*@|\?[^#]*/g, '')}" ${fault}.`);
  }

  /** This place or, if it is a reference, the end of its chain. */
  resolved(): Place {
    const seen = new Set<unknown>();
    let place: Place = this;
    for (let next = place.target(); next !== undefined; next = place.target()) {
      if (seen.has(next.value)) throw this.error('the reference leads in a circle.');
      seen.add(next.value);
      place = next;
    }
    return place;
  }

  error(message: string, cause?: unknown): SetupError {
    return new SetupError('invalid_document', printable(`OpenAPI: at ${this}, ${message}`), cause);
  }

  toString(): string {
    return this.#parent === undefined ? `${this.#key}#` : `${this.#parent}${toPointer([this.#key])}`;
  }
}

export function nameOf(url: string): string {
  return relative('.', fileURLToPath(url));
}
