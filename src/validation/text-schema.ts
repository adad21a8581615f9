import type { Ajv, Options } from 'ajv';
import { unnest } from '../codec/form.js';
import { presentIntegers } from '../codec/large-integers.js';
import { fromPointer, valueAt } from '../codec/place.js';
import { andThen, type MaybePromise } from '../core/async.js';
import type { SchemaFault } from '../core/errors.js';
import { isObject } from '../core/options.js';
import { Coercion, type TextRules, whyNoNumber } from './coerce.js';
import { type AjvOption, isInstance } from './compile-schema.js';
import { type Checked, isStandard, type Schema, type SchemaCheck, type StandardSchema } from './schema.js';
import { SchemaTree } from './schema-tree.js';
import { Shape } from './shape.js';
import { fieldNamesOf, jsonSchemaOf } from './standard-json.js';

/** The form for an integer past 2^53. With none, one that would be rounded is refused. */
export type LargeIntegers = 'bigint' | 'string' | undefined;

/** Checks input in which every value arrives as text. It coerces first, and then validates with no further change. */
export class TextSchema {
  readonly shape: Shape;
  readonly #validate: SchemaCheck;
  readonly #rules: TextRules;
  readonly #bracketNames: readonly string[];

  constructor(schema: Schema, validate: SchemaCheck, ajv: AjvOption | undefined, rules: TextRules = {}) {
    const standard = isStandard(schema);
    this.shape = new Shape(standard ? new SchemaTree(describe(schema)) : new SchemaTree(schema, optionsOf(ajv)));
    this.#validate = validate;
    this.#bracketNames = this.shape.branches.flatMap(({ names }) => [...names].filter((name) => name.endsWith(']')));
    // A Standard Schema fills in its own defaults, which may be functions.
    this.#rules = { ...rules, defaults: rules.defaults && !standard };
  }

  check(given: unknown, largeIntegers?: LargeIntegers): MaybePromise<Checked> {
    const coercion = new Coercion(this.#rules, largeIntegers !== undefined);
    const fields = isObject(given) ? this.#bracketNames.reduce(unnest, given) : given;
    const read = coercion.read(fields, this.shape, true);
    const value = coercion.madeBigInt ? presentIntegers(read, largeIntegers ?? 'bigint') : read;
    return andThen(this.#validate(value), (result) =>
      result.faults === undefined ? result : { faults: result.faults.map((fault) => explained(fault, value)) },
    );
  }
}

/** "Must be integer" would puzzle somebody who sent 0x10 or a 64-bit id. */
function explained(fault: SchemaFault, value: unknown): SchemaFault {
  const text = /^must be (?:integer|number)\b/.test(fault.detail) && valueAt(value, fromPointer(fault.pointer));
  if (typeof text !== 'string' || text === '' || Number.isNaN(Number(text))) return fault;
  return { ...fault, detail: whyNoNumber(text) ?? fault.detail };
}

/** The JSON Schema of a Standard Schema's input. If its library cannot give one, only its fields' names are known. */
function describe(schema: StandardSchema): object {
  return jsonSchemaOf(schema, 'draft-07') ?? fieldNamesOf(schema);
}

/** What references and formats need, from the options or from the app's own instance. */
export function optionsOf(ajv: AjvOption | undefined): Options | undefined {
  if (!isInstance(ajv)) return ajv;
  const { schemas = {}, formats } = ajv as Partial<Ajv>;
  const own = Object.entries(schemas).flatMap(([name, added]) => (added && !added.meta ? [[name, added.schema]] : []));
  return { schemas: Object.fromEntries(own), formats: formats as Options['formats'] };
}
