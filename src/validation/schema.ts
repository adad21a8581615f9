import type { Ajv, AnySchema, ErrorObject, Options } from 'ajv';
import { type Awaitable, andThen, type MaybePromise } from '../core/async.js';
import type { SchemaFault } from '../core/errors.js';
import { is, optionError, rule } from '../core/options.js';
import { shorten } from '../core/text.js';
import { type AjvCheck, compileWithAjv, toCheck } from './ajv.js';
import { readsBackChanged } from './json-hazards.js';
import { toPointer } from './place.js';

interface StandardIssue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

type StandardResult<Output> =
  { readonly value: Output; readonly issues?: undefined } | { readonly issues: readonly StandardIssue[] };

/** A schema from zod, valibot, arktype or another library that follows Standard Schema, version 1. */
export interface StandardSchema<Output = unknown> {
  readonly '~standard': {
    readonly validate: (value: unknown) => Awaitable<StandardResult<Output>>;
  };
}

/** A JSON Schema or a Standard Schema. */
export type Schema = StandardSchema | object | boolean;

/** Options for the pack's own ajv instances, or an instance of yours. */
export type AjvOption = Options | Pick<Ajv, 'compile'>;

export type Checked = { value: unknown; faults?: undefined } | { faults: SchemaFault[] };
export type SchemaCheck = (value: unknown) => MaybePromise<Checked>;

export const MAX_FAULTS = 100;
export const A_SCHEMA = rule(
  'a JSON Schema or a Standard Schema',
  (value) => isStandard(value) || typeof value === 'boolean' || (is.object.test(value) && !(value instanceof Promise)),
);

/** `coerce` is for input in which every value arrives as text: a query, or route parameters. */
export function compileSchema(
  owner: string,
  name: string,
  schema: Schema,
  ajv?: AjvOption,
  coerce = false,
): SchemaCheck {
  if (isStandard(schema)) {
    const validate = validatorOf(schema);
    return (value) =>
      andThen(validate(value), (result) =>
        result.issues ? { faults: capped(result.issues, faultsOfIssue) } : { value: result.value },
      );
  }
  let check: AjvCheck;
  try {
    // The user's own instance does not coerce, or does so for bodies too, so it serves bodies alone.
    if (ajv === undefined || !('compile' in ajv)) check = compileWithAjv(schema as AnySchema, coerce, ajv);
    else check = coerce ? compileWithAjv(schema as AnySchema, true) : toCheck(ajv.compile(schema as AnySchema));
  } catch (cause) {
    throw optionError(owner, `${name} is not a valid JSON Schema: ${(cause as Error).message}`, cause);
  }
  const plain = (value: unknown): Checked => {
    const errors = check(value);
    return errors === undefined ? { value } : { faults: capped(errors, faultsOfError) };
  };
  return coerce ? (value) => checkCoerced(plain, value as Record<string, unknown>) : plain;
}

function isStandard(schema: unknown): schema is StandardSchema {
  return typeof (schema as StandardSchema | undefined)?.['~standard']?.validate === 'function';
}

type ZodResult = { success: true; data: unknown } | { success: false; error: { issues: StandardIssue[] } };

// zod's standard entry tries a synchronous run first. That runs an async check twice, and leaves its rejection unhandled.
function validatorOf(schema: StandardSchema): StandardSchema['~standard']['validate'] {
  const zod = schema as { safeParseAsync?(value: unknown): Promise<ZodResult> };
  if (typeof zod.safeParseAsync !== 'function') return (value) => schema['~standard'].validate(value);
  const parse = zod.safeParseAsync.bind(zod);
  return (value) => parse(value).then((result) => (result.success ? { value: result.data } : result.error));
}

/** One more than the cap at most, so that the caller can tell that there were more. */
function capped<T>(problems: readonly T[], faultsOf: (problem: T) => SchemaFault[]): SchemaFault[] {
  const faults = new Map<string, SchemaFault>();
  for (const problem of problems) {
    for (const { pointer, detail } of faultsOf(problem)) {
      faults.set(`${pointer} ${detail}`, { pointer: shorten(pointer, 1000), detail: shorten(detail, 500) });
      if (faults.size > MAX_FAULTS) return [...faults.values()];
    }
  }
  return [...faults.values()];
}

function faultsOfIssue(issue: StandardIssue): SchemaFault[] {
  const path = Array.from(issue.path ?? [], (step) => (typeof step === 'object' ? step.key : step));
  // zod reports all of an object's unexpected keys as one issue on the object.
  const { code, keys } = issue as { code?: unknown; keys?: string[] };
  if (code !== 'unrecognized_keys' || !Array.isArray(keys))
    return [{ pointer: toPointer(path), detail: issue.message }];
  return keys.slice(0, MAX_FAULTS + 1).map((key) => ({ pointer: toPointer([...path, key]), detail: 'is not allowed' }));
}

function faultsOfError({
  instancePath,
  keyword,
  params,
  message = 'is not valid',
  propertyName,
}: ErrorObject): SchemaFault[] {
  const at = (field: string, detail: string) => [{ pointer: instancePath + toPointer([field]), detail }];
  const unexpected = params.additionalProperty ?? params.unevaluatedProperty;
  if (params.missingProperty !== undefined) return at(params.missingProperty, 'is required');
  if (unexpected !== undefined) return at(unexpected, 'is not allowed');
  if (propertyName !== undefined) return at(propertyName, `has a name that ${message}`);
  // Each of these two only sums up errors that are listed themselves.
  if (keyword === 'propertyNames' || keyword === 'if') return [];
  const allowed: unknown[] | undefined = keyword === 'const' ? [params.allowedValue] : params.allowedValues;
  const detail = allowed ? `must be ${allowed.map((value) => JSON.stringify(value)).join(' or ')}` : message;
  return [{ pointer: instancePath, detail }];
}

// ajv coerces as JavaScript does: a blank becomes 0, "0x10" becomes 16, and a long id is rounded.
function checkCoerced(check: (value: unknown) => Checked, given: Record<string, unknown>): Checked {
  const value = Object.fromEntries(
    Object.entries(given).map(([field, text]) => [field, Array.isArray(text) ? [...text] : text]),
  );
  const faults = check(value).faults ?? [];
  for (const [field, texts] of Object.entries(given)) {
    const results = [value[field]].flat();
    for (const [index, text] of [texts].flat().entries()) {
      const detail = typeof results[index] === 'number' && typeof text === 'string' ? misreading(text) : undefined;
      if (detail !== undefined)
        faults.push({ pointer: toPointer(Array.isArray(texts) ? [field, index] : [field]), detail });
    }
  }
  return faults.length === 0 ? { value } : { faults };
}

function misreading(text: string): string | undefined {
  if (!/^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i.test(text.trim())) return 'must be a decimal number';
  const exact = Number.isFinite(Number(text)) && !readsBackChanged(text.trim().replace('+', ''));
  return exact ? undefined : 'is too large to read exactly';
}
