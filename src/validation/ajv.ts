import type { Ajv, AnySchema, ErrorObject, Options, ValidateFunction } from 'ajv';
import { isObject } from '../core/options.js';
import { MULTIPLE_OF, UNIQUE_ITEMS } from './keywords.js';
import { loadDraft7, loadDraft2019, loadDraft2020, loadFormats } from './load-ajv.cjs';

/** Returns ajv's errors for a value, or `undefined` if it has none. */
export type AjvCheck = (value: unknown) => ErrorObject[] | undefined;

interface Kind {
  readonly dialect: string;
  readonly coerce: boolean;
  readonly ownProperties: boolean;
  readonly allErrors: boolean;
}

const DIALECTS = new Map([
  ['draft-07', loadDraft7],
  ['draft/2019-09', loadDraft2019],
  ['draft/2020-12', loadDraft2020],
]);

/** Annotations that OpenAPI adds. Other unknown keywords are refused, since they are mostly slips. */
const OPENAPI_KEYWORDS = ['example', 'externalDocs', 'xml'];
const MAX_COLLECTED = 1000;
const NO_OPTIONS: Options = {};

// An instance takes tens of milliseconds to make, so routes share them.
const instances = new WeakMap<Options, Map<string, Ajv>>();

/** Compiles a JSON Schema in the dialect that its `$schema` names, or else in draft 7. */
export function compileWithAjv(given: AnySchema, coerce: boolean, options: Options = NO_OPTIONS): AjvCheck {
  const { $schema = 'http://json-schema.org/draft-07/schema#', ...rest } = isObject(given) ? given : {};
  const dialect = /^https?:\/\/json-schema\.org\/(.+)\/schema#?$/.exec(String($schema))?.[1] ?? '';
  if (!DIALECTS.has(dialect)) throw new Error('$schema must name draft 7, 2019-09 or 2020-12.');
  const schema = isObject(given) ? rest : given;

  // Every object seems to have `constructor` and `valueOf`. Telling own fields apart is slow, so it is done
  // where it can matter.
  const text = JSON.stringify([schema, options.schemas]);
  const kind = {
    dialect,
    coerce,
    ownProperties: Object.getOwnPropertyNames(Object.prototype).some((name) => text.includes(`"${name}"`)),
  };

  // The first stops at one fault, so a sound value pays least. The second runs only to explain.
  const decide = toCheck(compileApart(instanceFor({ ...kind, allErrors: false }, options), schema));
  const explain = compileApart(instanceFor({ ...kind, allErrors: true }, options), schema);
  return (value) => {
    const first = decide(value);
    return first && collect(explain, value, first);
  };
}

// Leaves no ids behind in the shared instance, where they would clash with another route's.
function compileApart(ajv: Ajv, schema: AnySchema): ValidateFunction {
  const known = new Set(Object.keys(ajv.refs));
  try {
    return ajv.compile(isObject(schema) && schema.$id && known.has(schema.$id) ? { $ref: schema.$id } : schema);
  } finally {
    for (const id of Object.keys(ajv.refs)) if (!known.has(id)) ajv.removeSchema(id);
  }
}

export function toCheck(validate: ValidateFunction): AjvCheck {
  // Its result would be a promise, which is truthy whatever the value.
  if ('$async' in validate && validate.$async) throw new Error('$async is not supported. Use a Standard Schema.');
  return (value) => (validate(value) ? undefined : (validate.errors ?? []));
}

function collect(explain: ValidateFunction, value: unknown, first: ErrorObject[]): ErrorObject[] {
  try {
    // It can pass now if `decide` coerced the value part of the way.
    return explain(value) ? first : (explain.errors ?? first);
  } catch (thrown) {
    if (Array.isArray(thrown)) return [...first.slice(0, MAX_COLLECTED), ...thrown];
    throw thrown;
  }
}

function instanceFor(kind: Kind, options: Options): Ajv {
  const made = instances.get(options) ?? new Map<string, Ajv>();
  instances.set(options, made);
  const name = JSON.stringify(kind);
  const ajv = made.get(name) ?? createInstance(kind, options);
  made.set(name, ajv);
  return ajv;
}

function createInstance({ dialect, coerce, ownProperties, allErrors }: Kind, options: Options): Ajv {
  const Dialect = DIALECTS.get(dialect)?.() as typeof Ajv;
  const ajv = new Dialect({
    strictTypes: false,
    strictTuples: false,
    allowMatchingProperties: true,
    ownProperties,
    ...options,
    ...(coerce && { coerceTypes: 'array', useDefaults: true }),
    ...(allErrors && { validateSchema: false, code: { ...options.code, process: stopCollecting } }),
    allErrors,
  });
  loadFormats()(ajv);
  for (const [name, format] of Object.entries(options.formats ?? {})) if (format) ajv.addFormat(name, format);
  ajv.addVocabulary(OPENAPI_KEYWORDS.filter((keyword) => !ajv.RULES.keywords[keyword]));
  return ajv.removeKeyword('uniqueItems').addKeyword(UNIQUE_ITEMS).removeKeyword('multipleOf').addKeyword(MULTIPLE_OF);
}

// ajv has no cap on `allErrors`, and a 1 MiB array can hold millions. String literals are matched to skip them.
function stopCollecting(code: string): string {
  return code.replace(/"(?:[^"\\]|\\.)*"|errors(?:\+\+| = vErrors\.length);/g, (found) =>
    found.startsWith('"') ? found : `${found}if(errors > ${MAX_COLLECTED}){throw vErrors;}`,
  );
}
