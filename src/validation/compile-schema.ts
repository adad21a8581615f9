import type { Ajv, AnySchema, ErrorObject, Options } from 'ajv';
import { toPointer } from '../codec/place.js';
import type { SchemaFault } from '../core/errors.js';
import { optionError } from '../core/options.js';
import { type AjvCheck, compileWithAjv, toCheck } from './ajv.js';

import { type Checked, capped, isStandard, type Schema, type SchemaCheck, standardCheck } from './schema.js';

/** Options for the pack's own ajv instances, or an instance of yours. */
export type AjvOption = Options | Pick<Ajv, 'compile'>;

export function compileSchema(owner: string, name: string, schema: Schema, ajv?: AjvOption): SchemaCheck {
  if (isStandard(schema)) return standardCheck(schema);
  try {
    const given = schema as AnySchema;
    return withFaults(isInstance(ajv) ? toCheck(ajv.compile(given)) : compileWithAjv(given, ajv));
  } catch (cause) {
    throw optionError(owner, `${name} is not a valid JSON Schema: ${(cause as Error).message}`, cause);
  }
}

export function isInstance(ajv: AjvOption | undefined): ajv is Pick<Ajv, 'compile'> {
  return ajv !== undefined && 'compile' in ajv;
}

function withFaults(check: AjvCheck): (value: unknown) => Checked {
  return (value) => {
    const errors = check(value);
    return errors === undefined ? { value } : { faults: capped(errors, faultsOfError) };
  };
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
  if (keyword === 'false schema') return [{ pointer: instancePath, detail: 'is not allowed' }];
  if (propertyName !== undefined) return at(propertyName, `has a name that ${message}`);
  // Each of these two only sums up errors that are listed themselves.
  if (keyword === 'propertyNames' || keyword === 'if') return [];
  const allowed: unknown[] | undefined = keyword === 'const' ? [params.allowedValue] : params.allowedValues;
  const detail = allowed ? `must be ${allowed.map((value) => JSON.stringify(value)).join(' or ')}` : message;
  return [{ pointer: instancePath, detail }];
}
