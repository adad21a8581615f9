import { constants } from 'node:buffer';
import type { JsonLimits } from '../../codec/json-hazards.js';
import { TYPE_PATTERN, typeMatcher } from '../../codec/media-type.js';
import { is, optionError, type Rules } from '../../core/options.js';
import type { AjvOption } from '../../validation/compile-schema.js';
import { SCHEMA_RULE, type Schema } from '../../validation/schema.js';
import type { Rejecting } from '../binding.js';

export interface InputOptions<Handler> extends Rejecting<Handler> {
  /**
   * The limit on a body, both as it is sent and once it is decompressed.
   * @default 1_048_576
   */
  maxBodyBytes?: number | undefined;
  /**
   * Media types, or patterns such as `application/*+json`. JSON types are parsed; others arrive as a Buffer.
   * @default ['application/json']
   */
  allowedContentTypes?: readonly string[] | undefined;
  /**
   * Types that are allowed and left unread, for multer and the like. Only their declared length is checked.
   * @default []
   */
  streamContentTypes?: readonly string[] | undefined;
  /**
   * With `false`, JSON too arrives as a Buffer.
   * @default true
   */
  validateJson?: boolean | undefined;
  /**
   * How deep arrays and objects may nest.
   * @default 256
   */
  maxDepth?: number | undefined;
  /**
   * How long the whole upload may take.
   * @default 60_000
   */
  bodyTimeoutMs?: number | undefined;
  /**
   * What to do with an integer that would read back with other digits.
   * @default 'reject'
   */
  unsafeIntegers?: 'reject' | 'round' | undefined;
  /** A JSON Schema or a Standard Schema for the body. */
  schema?: Schema | undefined;
  /** A schema for the query. Read the result with `getQuery`. */
  querySchema?: Schema | undefined;
  /** A schema for the route parameters. Read the result with `getParams`. */
  paramsSchema?: Schema | undefined;
  /**
   * Keeps the body's bytes as `rawBody`, and for `getRawBody`, to check a webhook's signature.
   * @default false
   */
  keepRawBody?: boolean | undefined;
  /** Replaces `JSON.parse`, to keep large numbers for instance. The text has passed the other JSON checks. */
  parse?: ((text: string) => unknown) | undefined;
  /** Options for ajv, such as `formats` and `keywords`; or your own instance, which then compiles `schema`. */
  ajv?: AjvOption | undefined;
}

export interface BodySettings {
  readonly maxBodyBytes: number;
  readonly bodyTimeoutMs: number;
  readonly acceptedTypes: readonly string[];
  readonly allows: (essence: string) => boolean;
  readonly streams: (essence: string) => boolean;
  readonly validateJson: boolean;
  readonly limits: JsonLimits;
  readonly keepRawBody: boolean;
  readonly parse: ((text: string) => unknown) | undefined;
}

const types = is.listOf(
  is.matching('a media type such as "text/csv" or "application/*+json", with no parameters', TYPE_PATTERN),
);

export const INPUT_RULES: Rules<InputOptions<unknown>> = {
  maxBodyBytes: is.integer(0, constants.MAX_LENGTH),
  allowedContentTypes: types,
  streamContentTypes: types,
  validateJson: is.boolean,
  // Schemas and JSON.stringify recurse, and must not run out of stack on a body that passed.
  maxDepth: is.integer(1, 2000),
  bodyTimeoutMs: is.timeout,
  unsafeIntegers: is.oneOf('reject', 'round'),
  schema: SCHEMA_RULE,
  querySchema: SCHEMA_RULE,
  paramsSchema: SCHEMA_RULE,
  keepRawBody: is.boolean,
  parse: is.function,
  ajv: is.object,
  onReject: is.function,
};

export function resolveBodySettings(options: InputOptions<unknown>): BodySettings {
  const { allowedContentTypes = ['application/json'], streamContentTypes = [], validateJson = true, parse } = options;
  if (!validateJson && (options.schema !== undefined || parse !== undefined)) {
    throw optionError('validateInput', 'schema and parse need the body to be parsed, so validateJson cannot be false.');
  }
  const numbers = parse !== undefined ? 'any' : options.unsafeIntegers === 'round' ? 'finite' : 'exact';
  return {
    maxBodyBytes: options.maxBodyBytes ?? 1024 * 1024,
    bodyTimeoutMs: options.bodyTimeoutMs ?? 60_000,
    acceptedTypes: [...new Set([...allowedContentTypes, ...streamContentTypes])],
    allows: typeMatcher(allowedContentTypes),
    streams: typeMatcher(streamContentTypes),
    validateJson,
    limits: { maxDepth: options.maxDepth ?? 256, numbers },
    keepRawBody: options.keepRawBody ?? false,
    parse,
  };
}
