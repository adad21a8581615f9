import type { Options } from 'ajv';
import { isObject } from '../core/options.js';
import type { TextRules } from '../validation/coerce.js';
import { compileSchema } from '../validation/compile-schema.js';
import { toRegExp } from '../validation/patterns.js';
import type { SchemaCheck } from '../validation/schema.js';
import { mapSubschemas, type SchemaObject } from '../validation/subschemas.js';
import { TextSchema } from '../validation/text-schema.js';
import type { Dialect } from './dialect.js';
import { discriminate } from './discriminator.js';
import { allowNull, COLLECTIONS, keywordsOf, modernize } from './keywords.js';
import type { Place } from './place.js';
import { branchesOf, hasFlag, isBinary, partsOf } from './schema-parts.js';

/** What a value is for. An upload is a request whose files multer has taken out. */
export type Purpose = 'request' | 'upload' | 'response';

/** What a schema inherits from those that apply to the same value. */
interface Context {
  /** Those schemas. One that includes itself among them would never finish. */
  readonly outer: readonly unknown[];
  /** Properties that must not be demanded. */
  readonly exempt: readonly string[];
  /** All the parts of those schemas, each of which may say more about a property. */
  readonly parts: readonly Place[];
}

const FRESH: Context = { outer: [], exempt: [], parts: [] };

/** Keywords whose schemas judge the same value as the one that holds them. */
const IN_PLACE = new Set(['allOf', 'anyOf', 'oneOf', 'not', 'if', 'then', 'else', 'dependentSchemas', 'dependencies']);

const AJV_OPTIONS: Options = {
  validateSchema: false,
  strictSchema: false,
  logger: false,
  code: { regExp: Object.assign((source: string) => toRegExp(source), { code: 'toRegExp' }) },
};

/** Makes one JSON Schema 2020-12, with no outside references, from schemas of an OpenAPI document. */
export class SchemaBuilder {
  readonly #isVersion30: boolean;
  readonly #purpose: Purpose;
  /** The flag of the properties that a value must not hold, if there is one. */
  readonly #forbidden: 'readOnly' | 'writeOnly' | undefined;
  readonly #options: Options;
  readonly #definitions: Place[] = [];
  /** The number of each definition, by its schema and then by its bindings. */
  readonly #numbers = new Map<unknown, Map<string, number>>();
  readonly #underWay = new Set<unknown>();

  constructor(dialect: Dialect, purpose: Purpose) {
    this.#isVersion30 = /^3(?:$|\.0)/.test(dialect.version);
    this.#purpose = purpose;
    this.#forbidden = purpose === 'response' ? 'writeOnly' : dialect.rejectsReadOnly ? 'readOnly' : undefined;
    const { formats = {} } = dialect;
    this.#options = { ...AJV_OPTIONS, ...(formats === false ? { validateFormats: false } : { formats }) };
  }

  /** The JSON Schema for a place. Use it within the schema that is then given to `compile` or `compileForText`. */
  convert(place: Place, context = FRESH): unknown {
    const { value, fields } = place;
    if (value === undefined || value === null || typeof value === 'boolean') return value ?? true;
    if (!isObject(value)) throw place.error('the value must be a schema.');
    if (context.outer.includes(value)) return true;
    const inner = {
      outer: [...context.outer, value],
      exempt: [...context.exempt, ...this.#exemptIn(place)],
      parts: [...context.parts, ...partsOf(place)],
    };
    const target = place.target();
    // OpenAPI 3.0 ignores what stands beside a reference.
    const own = target && this.#isVersion30 ? {} : this.#ownKeywords(place, inner);
    const referred = target && this.convert(target, inner);
    const isAlias = isObject(referred) && Object.keys(own).length === 0;
    const whole = isAlias ? referred : referred === undefined ? own : alsoMeeting(own, referred);
    return fields.nullable === true ? allowNull(whole) : whole;
  }

  compile(schema: unknown, place: Place): SchemaCheck {
    return compileWhole(this.#finish(schema), place, this.#options);
  }

  compileForText(schema: unknown, place: Place, rules?: TextRules): TextSchema {
    const whole = this.#finish(schema);
    return new TextSchema(whole, compileWhole(whole, place, this.#options), this.#options, rules);
  }

  #ownKeywords(place: Place, context: Context): SchemaObject {
    const keywords = keywordsOf(place);
    if (place.fields.$ref != null && typeof place.fields.$dynamicRef === 'string')
      throw place.error('$dynamicRef cannot stand beside $ref. Put one of them in an allOf.');
    const unionKeyword = keywords.oneOf === undefined ? 'anyOf' : 'oneOf';
    const branch = (each: Place) => this.convert(each, context);
    const union = (branches: unknown[]) => this.#withUnions({ [unionKeyword]: branches }, place, context);
    const choice = discriminate(place, { branch, union, exempt: context.exempt });
    if (choice !== undefined) delete keywords[unionKeyword];
    const wasUnderWay = this.#underWay.has(place.value);
    this.#underWay.add(place.value);
    const own = modernize(
      mapSubschemas(keywords, (_subschema, path) => {
        const [keyword, name] = path as [string, string | number];
        const child = COLLECTIONS.has(keyword) ? place.member(keyword, name) : place.at(...path);
        // Under these two, `required` is a test and not a demand.
        if (keyword === 'not' || keyword === 'if') return this.convert(child, { ...FRESH, outer: context.outer });
        if (IN_PLACE.has(keyword)) return this.convert(child, context);
        const isForbidden = this.#forbidden && keyword === 'properties' && hasFlag(child, this.#forbidden);
        return isForbidden ? false : this.#nested(child, keyword === 'properties' ? context.parts : []);
      }),
    );
    if (!wasUnderWay) this.#underWay.delete(place.value);
    if (Array.isArray(own.required)) own.required = own.required.filter((name) => !context.exempt.includes(name));
    return choice === undefined ? this.#withUnions(own, place, context) : alsoMeeting(own, choice);
  }

  #withUnions(own: SchemaObject, place: Place, { exempt }: Context): SchemaObject {
    const { oneOf, ...rest } = own;
    // With the files taken out of an upload, several branches may fit it.
    const hasFiles = () =>
      exempt.length > 0 || place.members('oneOf').some((branch) => this.#exemptIn(branch).length > 0);
    if (this.#purpose === 'upload' && oneOf !== undefined && hasFiles())
      return this.#withUnions(alsoMeeting(rest, { anyOf: oneOf }), place, FRESH);
    const flag = this.#forbidden;
    if (flag === undefined) return own;
    // A forbidden property would otherwise pass under a branch that does not mention it.
    const properties = branchesOf(place).flatMap((part) => part.members('properties'));
    const forbidden = properties.filter(({ key }) =>
      properties.every((each) => each.key !== key || hasFlag(each, flag)),
    );
    return forbidden.length === 0
      ? own
      : alsoMeeting(own, { properties: Object.fromEntries(forbidden.map(({ key }) => [key, false])) });
  }

  /** The schema of a property or an item. One that may be shared, or may lead back to itself, becomes a definition. */
  #nested(place: Place, holders: readonly Place[]): unknown {
    const twins = holders
      .map((holder) => holder.member('properties', place.key))
      .filter(({ value }) => value !== undefined && value !== place.value);
    const exempt = twins.flatMap((twin) => this.#exemptIn(twin));
    if (exempt.length > 0 && !this.#underWay.has(place.resolved().value))
      return this.convert(place, { ...FRESH, exempt });
    const keys = Object.keys(place.fields);
    const isPlain = !keys.some(
      (key) => key === '$ref' || key === '$dynamicRef' || key === 'discriminator' || IN_PLACE.has(key),
    );
    if (isPlain && !this.#underWay.has(place.value)) return this.convert(place);
    const defined = (keys.length === 1 && place.target()) || place;
    const numbers = this.#numbers.get(defined.value) ?? new Map<string, number>();
    const { bindings } = defined;
    if (!numbers.has(bindings)) numbers.set(bindings, this.#definitions.push(defined) - 1);
    this.#numbers.set(defined.value, numbers);
    return { $ref: `#/$defs/s${numbers.get(bindings)}` };
  }

  #exemptIn(place: Place): string[] {
    const isExempt = (property: Place) =>
      hasFlag(property, this.#purpose === 'response' ? 'writeOnly' : 'readOnly') ||
      (this.#purpose === 'upload' &&
        (isBinary(property) || Object.keys(property.fields).every((key) => key === 'description')));
    return partsOf(place).flatMap((part) =>
      part
        .members('properties')
        .filter(isExempt)
        .map(({ key }) => key),
    );
  }

  #finish(schema: unknown): SchemaObject {
    const $defs: SchemaObject = {};
    // The list grows as its schemas refer to further ones.
    for (const [number, place] of this.#definitions.entries()) $defs[`s${number}`] = this.convert(place);
    const root = isObject(schema) ? schema : { allOf: [schema] };
    return { $schema: 'https://json-schema.org/draft/2020-12/schema', ...root, $defs };
  }
}

function alsoMeeting(schema: SchemaObject, other: unknown): SchemaObject {
  return { ...schema, allOf: [...((schema.allOf as unknown[] | undefined) ?? []), other] };
}

function compileWhole(schema: SchemaObject, place: Place, options: Options): SchemaCheck {
  try {
    return compileSchema('OpenAPI', 'a schema', schema, options);
  } catch (error) {
    throw place.error('a schema is not valid.', (error as Error).cause);
  }
}
