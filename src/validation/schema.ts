import { toPointer } from '../codec/place.js';
import { type Awaitable, andThen, type MaybePromise } from '../core/async.js';
import type { SchemaFault } from '../core/errors.js';
import { is, rule } from '../core/options.js';
import { shorten } from '../core/text.js';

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

export type Checked = { value: unknown; faults?: undefined } | { faults: SchemaFault[] };
export type SchemaCheck = (value: unknown) => MaybePromise<Checked>;

export const MAX_FAULTS = 100;
export const SCHEMA_RULE = rule(
  'a JSON Schema or a Standard Schema',
  (value) => isStandard(value) || typeof value === 'boolean' || (is.object.test(value) && !(value instanceof Promise)),
);

export function standardCheck(schema: StandardSchema): SchemaCheck {
  const validate = validatorOf(schema);
  return (value) =>
    andThen(validate(value), (result) =>
      result.issues ? { faults: capped(result.issues, faultsOfIssue) } : { value: result.value },
    );
}

export function isStandard(schema: unknown): schema is StandardSchema {
  return typeof (schema as StandardSchema | undefined)?.['~standard']?.validate === 'function';
}

type ZodResult = { success: true; data: unknown } | { success: false; error: { issues: StandardIssue[] } };

// zod's standard entry tries a synchronous run first. That runs an async check twice, and leaves its
// rejection unhandled.
function validatorOf(schema: StandardSchema): StandardSchema['~standard']['validate'] {
  const zod = schema as { safeParseAsync?(value: unknown): Promise<ZodResult> };
  if (typeof zod.safeParseAsync !== 'function') return (value) => schema['~standard'].validate(value);
  const parse = zod.safeParseAsync.bind(zod);
  return (value) => parse(value).then((result) => (result.success ? { value: result.data } : result.error));
}

/** One more than the cap at most, so that the caller can tell that there were more. */
export function capped<T>(problems: readonly T[], faultsOf: (problem: T) => SchemaFault[]): SchemaFault[] {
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
