import type { Ajv, AnySchema, ErrorObject, Options } from 'ajv';
import { toPointer } from '../codec/place.js';
import type { SchemaFault } from '../core/errors.js';
import { optionError } from '../core/options.js';
import { type AjvCheck, compileWithAjv, toCheck } from './ajv.js';
import { coercingAjv, coercingStandard } from './coerce.js';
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
  if (isStandard(schema)) return coerce ? coercingStandard(schema, standardCheck(schema)) : standardCheck(schema);
  // The user's own instance does not coerce, or does so for bodies too, so it serves bodies alone.
  const own = ajv !== undefined && 'compile' in ajv ? ajv : undefined;
  const options = own === undefined ? (ajv as Options | undefined) : undefined;
  const compile = (coercing: boolean) => {
    try {
      return withFaults(
        own && !coerce
          ? toCheck(own.compile(schema as AnySchema))
          : compileWithAjv(schema as AnySchema, coercing, options),
      );
    } catch (cause) {
      throw optionError(owner, `${name} is not a valid JSON Schema: ${(cause as Error).message}`, cause);
    }
  };
  return coerce ? coercingAjv(compile(true), compile(false)) : compile(false);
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
  if (propertyName !== undefined) return at(propertyName, `has a name that ${message}`);
  // Each of these two only sums up errors that are listed themselves.
  if (keyword === 'propertyNames' || keyword === 'if') return [];
  const allowed: unknown[] | undefined = keyword === 'const' ? [params.allowedValue] : params.allowedValues;
  const detail = allowed ? `must be ${allowed.map((value) => JSON.stringify(value)).join(' or ')}` : message;
  return [{ pointer: instancePath, detail }];
}
