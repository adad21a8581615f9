import { Lru } from '../../core/lru.js';
import { printable } from '../../core/text.js';
import { compileSchema } from '../../validation/compile-schema.js';
import { isStandard, MAX_FAULTS, type Schema, type SchemaCheck, standardCheck } from '../../validation/schema.js';
import type { CallOptions } from '../options.js';
import type { ClientRequest } from '../request/request.js';
import type { ClientResponse } from './response.js';
import { InvalidResponseError } from './response.js';

/** By their text, so that a schema written inside a call is compiled once. */
const compiled = new Lru<string, SchemaCheck>(1000);

export function schemaFor(
  { schema, errorSchema, schemas }: CallOptions,
  { status, ok }: ClientResponse,
): Schema | undefined {
  // A 204 or 205 has no body by definition, so only a schema for that very status is about it.
  return (
    schemas?.[status] ?? (status >= 400 ? errorSchema : ok && status !== 204 && status !== 205 ? schema : undefined)
  );
}

/** Sets `response.data`. An error's body that does not fit is passed over, since its status matters more. */
export async function applySchema(schema: Schema, request: ClientRequest, response: ClientResponse): Promise<void> {
  const check = checkFor(schema);
  try {
    const result = await check(await response.json());
    if (result.faults !== undefined) {
      const [first] = result.faults;
      const message = printable(
        `The ${response.status} response does not match its schema: body${first?.pointer}: ${first?.detail}.`,
      );
      throw new InvalidResponseError('invalid_response', message, request, {
        response,
        errors: result.faults.slice(0, MAX_FAULTS),
      });
    }
    response.data = result.value;
    response.internals.validated = true;
  } catch (error) {
    if (response.status < 400 || !(error instanceof InvalidResponseError)) throw error;
  }
}

function checkFor(schema: Schema): SchemaCheck {
  if (isStandard(schema)) return standardCheck(schema);
  const text = JSON.stringify(schema);
  const known = compiled.get(text);
  if (known !== undefined) return known;
  const check = compileSchema('The client', 'schema', schema);
  compiled.set(text, check);
  return check;
}
