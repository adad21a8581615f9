import { decodeText } from '../codec/charset.js';
import { parseJson } from '../codec/json.js';
import type { MediaType } from '../codec/media-type.js';
import { InputError, type SchemaFault } from '../core/errors.js';
import { Content } from './content.js';
import type { Dialect } from './dialect.js';
import { ParameterSet, type Part } from './parameters.js';
import type { OperationSource, Requirement } from './paths.js';
import type { Place } from './place.js';

export interface RequestRules {
  readonly parameters: readonly (readonly [Part, ParameterSet])[];
  readonly body: Content;
  readonly isBodyRequired: boolean;
}

const PARTS = new Map<unknown, Part>([
  ['path', 'params'],
  ['query', 'query'],
  ['querystring', 'query'],
  ['header', 'headers'],
  ['cookie', 'cookies'],
]);

/** The specification says to ignore parameters for these, which other parts of a document describe. */
const RESERVED_HEADERS = /^(?:accept|content-type|authorization)$/i;

/** One method of one path. Its schemas are compiled when they are first needed. */
export class OperationSpec {
  readonly id: string;
  readonly method: string;
  readonly path: string;
  /** Any one of these lets a request in. With none, the operation is open. */
  readonly security: readonly Requirement[];
  readonly basePaths: readonly string[];
  readonly #place: Place;
  readonly #shared: Place;
  readonly #dialect: Dialect;
  readonly #responses = new Map<unknown, Content>();
  #request: RequestRules | undefined;

  constructor(source: OperationSource, dialect: Dialect) {
    this.method = source.method;
    this.path = source.path;
    this.id = `${source.place.fields.operationId ?? `${this.method} ${this.path}`}`;
    this.security = source.security;
    this.basePaths = source.basePaths;
    this.#place = source.place;
    this.#shared = source.shared;
    this.#dialect = dialect;
  }

  get request(): RequestRules {
    if (this.#request === undefined) {
      const body = this.#place.at('requestBody').resolved();
      this.#request = {
        parameters: this.#compileParameters(),
        body: new Content(body.at('content'), this.#dialect, 'request'),
        isBodyRequired: body.fields.required === true,
      };
    }
    return this.#request;
  }

  /** The ways in which a JSON answer departs from the document. */
  responseFaults(status: number, type: MediaType, bytes: Buffer): SchemaFault[] {
    const whole = (detail: string) => [{ pointer: '', detail }];
    const responses = this.#place.at('responses');
    const range = `${status}`.charAt(0);
    const key = [`${status}`, `${range}XX`, `${range}xx`, 'default'].find((each) => each in responses.fields);
    if (key === undefined)
      return Object.keys(responses.fields).length === 0
        ? []
        : whole('has a status that the document does not describe');
    const media = this.#contentOf(responses.at(key)).find(type);
    if (media === undefined) return whole(`has the type ${type.essence}, which the document does not describe`);
    try {
      return (
        media.checkJson(parseJson(decodeText(bytes, type.charset), { maxDepth: 2000, numbers: 'bigint' })).faults ?? []
      );
    } catch (error) {
      if (error instanceof InputError) return whole('must be valid JSON');
      throw error;
    }
  }

  compile(): void {
    this.request.body.compile();
    for (const response of this.#place.at('responses').children())
      if (!response.key.startsWith('x-')) this.#contentOf(response).compile();
  }

  #contentOf(response: Place): Content {
    const content =
      this.#responses.get(response.key) ?? new Content(response.resolved().at('content'), this.#dialect, 'response');
    this.#responses.set(response.key, content);
    return content;
  }

  #compileParameters(): [Part, ParameterSet][] {
    // The operation's own come last, and replace those of its path.
    const all = new Map<string, Place>();
    for (const given of [...this.#shared.children(), ...this.#place.at('parameters').children()]) {
      const place = given.resolved();
      const { name, in: location } = place.fields;
      if (name == null || !PARTS.has(location))
        throw place.error('a parameter needs a name, and "in" must be path, query, header or cookie.');
      const isIgnored =
        location === 'header'
          ? RESERVED_HEADERS.test(`${name}`)
          : location === 'path' && !this.path.includes(`{${name}}`);
      if (!isIgnored) all.set(`${location} ${location === 'header' ? `${name}`.toLowerCase() : name}`, place);
    }
    return [...new Set(PARTS.values())].flatMap((part): [Part, ParameterSet][] => {
      const places = [...all.values()].filter(({ fields }) => PARTS.get(fields.in) === part);
      return places.length === 0 ? [] : [[part, new ParameterSet(part, places, this.#dialect, this.#place)]];
    });
  }
}
