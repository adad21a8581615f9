import { isDeepStrictEqual } from 'node:util';
import { type Fields, FORM_TYPE, MULTIPART_TYPE } from '../codec/form.js';
import { parseJson } from '../codec/json.js';
import { exactFormOf, replaceBigInts } from '../codec/large-integers.js';
import { type MediaType, parametersOf, typeMatcher } from '../codec/media-type.js';
import { InputError } from '../core/errors.js';
import type { Checked, SchemaCheck } from '../validation/schema.js';
import type { Shape } from '../validation/shape.js';
import type { TextSchema } from '../validation/text-schema.js';
import type { Dialect } from './dialect.js';
import { missingFiles, type SentParts } from './file-parts.js';
import { type Purpose, SchemaBuilder } from './json-schema.js';
import type { ReadRules } from './parameters.js';
import type { Place } from './place.js';
import { isBinary, partsOf } from './schema-parts.js';
import { delimiterOf, MALFORMED, readJoined, wantsObject } from './styles.js';

/** How a body is handed over: parsed, as text, as bytes, or unread. */
export type Handling = 'json' | 'form' | 'text' | 'bytes' | 'stream';

/** The media types of a request body or a response. */
export class Content {
  readonly types: readonly string[];
  /** The most specific comes first. */
  readonly #media: readonly Media[];

  constructor(place: Place, dialect: Dialect, purpose: Purpose) {
    const all = place.children().map((entry) => new Media(entry, dialect, purpose));
    this.types = all.map(({ label }) => label);
    this.#media = all.sort((a, b) => vagueness(a.range) - vagueness(b.range) || b.parameters.size - a.parameters.size);
  }

  /** An entry whose parameters the type leaves out is taken only if none of the same range fits in full. */
  find({ essence, parameters }: MediaType): Media | undefined {
    let partial: Media | undefined;
    for (const media of this.#media) {
      if (!media.covers(essence) || (partial !== undefined && partial.range !== media.range)) continue;
      const wanted = [...media.parameters];
      if (wanted.every(([name, value]) => parameters?.get(name) === value)) return media;
      if (wanted.every(([name, value]) => (parameters?.get(name) ?? value) === value)) partial ??= media;
    }
    return partial;
  }

  compile(): void {
    for (const media of this.#media) media.compile();
  }
}

/** One media type, or a range of them, with its schema. */
export class Media {
  readonly range: string;
  readonly parameters: ReadonlyMap<string, string>;
  /** How a refusal names it, in characters that a header may hold. */
  readonly label: string;
  readonly covers: (essence: string) => boolean;
  readonly #place: Place;
  readonly #dialect: Dialect;
  readonly #purpose: Purpose;
  readonly #isBytes: boolean;
  #json: SchemaCheck | undefined;
  #text: TextSchema | undefined;
  #shapes: ReadonlyMap<string, Shape> | undefined;

  constructor(entry: Place, dialect: Dialect, purpose: Purpose) {
    this.range = (entry.key.split(';')[0] as string).trim().toLowerCase();
    this.parameters = parametersOf(entry.key);
    this.label = this.parameters.size === 0 ? this.range : entry.key.replace(/[^ -~]/g, '');
    this.covers = typeMatcher([this.range]);
    this.#place = entry.resolved();
    this.#dialect = dialect;
    this.#purpose = this.range.startsWith('multipart/') && purpose === 'request' ? 'upload' : purpose;
    const schema = this.#place.at('schema');
    // For JSON and text, `contentMediaType` only repeats the type, and the rest of the schema still holds.
    const isReadable = /json|^text\//.test(this.range);
    this.#isBytes = partsOf(schema).some(
      ({ fields }) => fields.format === 'binary' || (!isReadable && 'contentMediaType' in fields),
    );
  }

  /** It is `undefined` for a type that only a range lets in, and that the range's schema could not judge. */
  handling({ essence, isJson }: MediaType): Handling | undefined {
    if (this.range.startsWith('multipart/')) return 'stream';
    if (this.#isBytes) return 'bytes';
    if (isJson) return 'json';
    if (essence === FORM_TYPE) return 'form';
    const { shape } = this.#textSchema();
    const isStructured = wantsObject(shape) || shape.allows('array');
    const isScalar = shape.allows('string') || shape.allows('number') || shape.allows('boolean');
    if (isScalar && (essence.startsWith('text/') || this.range.includes('*'))) return 'text';
    if (isStructured && this.range.includes('*')) return undefined;
    return essence === MULTIPART_TYPE ? 'stream' : 'bytes';
  }

  checkJson(value: unknown): Checked {
    // A JSON Schema's check is never asynchronous.
    return this.#jsonCheck()(value) as Checked;
  }

  checkText(text: string, rules: ReadRules): Checked {
    return this.#textSchema().check(text, rules.largeIntegers) as Checked;
  }

  /** Checks the fields of a form, after reading each as its `encoding` says. */
  checkFields(given: Fields, rules: ReadRules, jsonParts: readonly string[] = []): Checked {
    const schema = this.#textSchema();
    const fields: Fields = Object.assign(Object.create(null), given);
    const shapes = this.#fieldShapes();
    for (const [name, shape] of shapes)
      if (jsonParts.includes(name)) fields[name] = fromJson(fields[name], shape, rules);
      else decodeField(fields, name, shape, this.#place.at('encoding', name), rules, (key) => shapes.has(key));
    return schema.check(fields, rules.largeIntegers) as Checked;
  }

  compile(): void {
    if (this.range.includes('json') || this.range.includes('*')) this.#jsonCheck();
    else this.#textSchema();
  }

  /** Whether a part that came as a file is a JSON value for the schema to judge, and no file at all. */
  isJsonPart(name: string, isSentAsJson: boolean): boolean {
    const shape = this.#fieldShapes().get(name);
    const isFile = partsOf(this.#place.at('schema'))
      .flatMap((part) => [part, ...part.at('oneOf').children(), ...part.at('anyOf').children()])
      .flatMap((branch) => partsOf(branch))
      .some((part) => isBinary(part.at('properties', name)));
    if (shape === undefined || isFile || shape.branches.every(({ types, names }) => !types && names.size === 0))
      return false;
    const { contentType } = this.#place.at('encoding', name).fields;
    // Some documents describe a file as a plain string, or as an object with no properties.
    if (shape.allows('string')) return false;
    if (isSentAsJson) return true;
    if (contentType !== undefined) return /json/i.test(`${contentType}`);
    return shape.branches.some(
      (branch) => branch.names.size > 0 || branch.item(0).branches.some(({ names }) => names.size > 0),
    );
  }

  /** Whether a schema is this entry's own, or one that it includes. */
  hasSchema(schema: unknown): boolean {
    return partsOf(this.#place.at('schema')).some(({ value }) => isDeepStrictEqual(value, schema));
  }

  missingFiles(sent: SentParts): string[] {
    return missingFiles(this.#place.at('schema'), sent);
  }

  #fieldShapes(): ReadonlyMap<string, Shape> {
    this.#shapes ??= new Map(
      this.#textSchema().shape.branches.flatMap((branch) =>
        [...branch.names].map((name) => [name, branch.property(name)]),
      ),
    );
    return this.#shapes;
  }

  #jsonCheck(): SchemaCheck {
    if (this.#json === undefined) {
      const builder = new SchemaBuilder(this.#dialect, this.#purpose);
      this.#json = builder.compile(builder.convert(this.#place.at('schema')), this.#place);
    }
    return this.#json;
  }

  #textSchema(): TextSchema {
    if (this.#text === undefined) {
      const builder = new SchemaBuilder(this.#dialect, this.#purpose);
      this.#text = builder.compileForText(builder.convert(this.#place.at('schema')), this.#place);
    }
    return this.#text;
  }
}

function vagueness(range: string): number {
  return range === '*/*' ? 3 : range.endsWith('/*') ? 2 : Number(range.includes('*'));
}

function decodeField(
  fields: Fields,
  name: string,
  shape: Shape,
  encoding: Place,
  rules: ReadRules,
  isTaken: (key: string) => boolean,
): void {
  const { style, explode, contentType } = encoding.fields;
  const given = fields[name];
  if (style === undefined && explode === undefined) {
    // With no style, the specification has an object written as JSON.
    const holdsObjects =
      wantsObject(shape) ||
      shape.branches.some((branch) => branch.types?.includes('array') && wantsObject(branch.item(0)));
    const isJson = contentType === undefined ? holdsObjects && !shape.allows('string') : /json/i.test(`${contentType}`);
    if (isJson && given !== undefined) fields[name] = fromJson(given, shape, rules);
  } else if (!(explode ?? style === 'form')) {
    const styled = { name, shape, style: `${style}`, explode: false, decode: String };
    const value = typeof given === 'string' ? readJoined(styled, given, delimiterOf(styled.style)) : MALFORMED;
    if (value !== MALFORMED) fields[name] = value;
    else if (Array.isArray(given) && shape.allows('array') && styled.style !== 'deepObject')
      fields[name] = given.flatMap((item) => (typeof item === 'string' ? item.split(delimiterOf(styled.style)) : item));
  } else if (given === undefined && style !== 'deepObject' && wantsObject(shape)) {
    const members = Object.entries(fields).filter(
      ([key]) => !isTaken(key) && (shape.declares(key) || shape.isOpenObject),
    );
    for (const [key] of members) delete fields[key];
    if (members.length > 0) fields[name] = Object.fromEntries(members);
  }
}

/** Text that is not JSON is left for the schema to refuse. */
function fromJson(given: unknown, shape: Shape, rules: ReadRules): unknown {
  if (Array.isArray(given)) return given.map((item) => (typeof item === 'string' ? parseOrKeep(item, rules) : item));
  const value = typeof given === 'string' ? parseOrKeep(given, rules) : given;
  const isOneItem = value !== given && shape.allows('array') && !Array.isArray(value) && !wantsObject(shape);
  return isOneItem ? [value] : value;
}

function parseOrKeep(text: string, { limits }: ReadRules): unknown {
  try {
    const value = parseJson(text, limits);
    // Large integers go on as their digits, which the coercer reads like any other field's.
    const exact = exactFormOf(value);
    return exact === undefined ? value : replaceBigInts(exact, String);
  } catch (error) {
    if (error instanceof InputError && error.code === 'invalid_json') return text;
    throw error;
  }
}
