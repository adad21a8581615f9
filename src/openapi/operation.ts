import { decodeText } from '../codec/charset.js';
import { parseJson } from '../codec/json.js';
import type { MediaType } from '../codec/media-type.js';
import { InputError, type SchemaFault } from '../core/errors.js';
import { Content } from './content.js';
import { ParameterSet, type Part } from './parameters.js';
import type { Place } from './place.js';
import { basePathsOf } from './servers.js';

/** Schemes that must all pass, each with the scopes that it needs. */
export type Requirement = readonly { readonly scheme: string; readonly scopes: readonly string[] }[];

export interface RequestRules {
  readonly parameters: readonly (readonly [Part, ParameterSet])[];
  readonly body: Content;
  readonly isBodyRequired: boolean;
}

const METHODS = ['get', 'put', 'post', 'delete', 'options', 'head', 'patch', 'trace', 'query'];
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
  readonly #version: string;
  readonly #responses = new Map<unknown, Content>();
  #request: RequestRules | undefined;

  static allOf(root: Place): OperationSpec[] {
    const rootPaths = basePathsOf(root.at('servers'));
    const items = root
      .at('paths')
      .children()
      .filter(({ key }) => !key.startsWith('x-'));
    return items.flatMap((item) => {
      // A path's own fields may stand beside a reference.
      const field = (name: string) => (item.fields[name] === undefined ? item.resolved() : item).at(name);
      const places = [
        ...METHODS.map(field).filter(({ value }) => value != null),
        ...field('additionalOperations').children(),
      ];
      return places.map((place) => {
        const servers = [basePathsOf(place.at('servers')), basePathsOf(field('servers')), rootPaths];
        return new OperationSpec(
          root,
          item.key,
          place,
          field('parameters'),
          servers.find((paths) => paths.length > 0) ?? [''],
        );
      });
    });
  }

  private constructor(root: Place, path: string, given: Place, shared: Place, basePaths: string[]) {
    const place = given.resolved();
    this.method = given.key.toUpperCase();
    this.path = path;
    this.id = `${place.fields.operationId ?? `${this.method} ${path}`}`;
    this.security = requirementsOf((place.fields.security == null ? root : place).at('security'));
    this.basePaths = basePaths;
    this.#place = place;
    this.#shared = shared;
    this.#version = `${root.fields.openapi}`;
  }

  get request(): RequestRules {
    if (this.#request === undefined) {
      const body = this.#place.at('requestBody').resolved();
      this.#request = {
        parameters: this.#compileParameters(),
        body: new Content(body.at('content'), this.#version, 'request'),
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
    const media = this.#contentOf(responses.at(key)).find(type.essence);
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
      this.#responses.get(response.key) ?? new Content(response.resolved().at('content'), this.#version, 'response');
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
      return places.length === 0 ? [] : [[part, new ParameterSet(part, places, this.#version, this.#place)]];
    });
  }
}

/** A slip here must not leave an operation open. */
function requirementsOf(security: Place): Requirement[] {
  if (security.value != null && !Array.isArray(security.value)) throw security.error('the value must be an array.');
  return security.children().map((requirement) => {
    if (requirement.value !== requirement.fields)
      throw requirement.error('the value must be an object, as in { apiKey: [] }.');
    return requirement.children().map(({ key, value }) => ({ scheme: key, scopes: [value ?? []].flat().map(String) }));
  });
}
