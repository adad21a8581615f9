import type { Ajv, AnySchema, ErrorObject, Options } from 'ajv';
import type { SchemaFault } from '../core/errors.js';
import { optionError } from '../core/options.js';
import { type AjvCheck, compileWithAjv, toCheck } from './ajv.js';
import { readsBackChanged } from './json-hazards.js';
import { toPointer } from './place.js';
import { type Checked, capped, isStandard, type Schema, type SchemaCheck, standardCheck } from './schema.js';

/** Options for the pack's own ajv instances, or an instance of yours. */
export type AjvOption = Options | Pick<Ajv, 'compile'>;

/** `coerce` is for input in which every value arrives as text: a query, or route parameters. */
export function compileSchema(
  owner: string,
  name: string,
  schema: Schema,
  ajv?: AjvOption,
  coerce = false,
): SchemaCheck {
  if (isStandard(schema)) return standardCheck(schema);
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
