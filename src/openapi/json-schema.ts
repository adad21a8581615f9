import type { Options } from 'ajv';
import { isObject } from '../core/options.js';
import type { TextRules } from '../validation/coerce.js';
import { compileSchema } from '../validation/compile-schema.js';
import type { SchemaCheck } from '../validation/schema.js';
import { toRegExp } from '../validation/shape.js';
import { mapSubschemas, type SchemaObject } from '../validation/subschemas.js';
import { TextSchema } from '../validation/text-schema.js';
import type { Dialect } from './dialect.js';
import { discriminate } from './discriminator.js';
import { allowNull, keywordsOf, modernize } from './keywords.js';
import type { Place } from './place.js';
import { hasFlag, isBinary, partsOf } from './schema-parts.js';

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
  readonly #definitions = new Map<unknown, { name: string; place: Place }>();
  readonly #underWay = new Set<unknown>();

  constructor(dialect: Dialect, purpose: Purpose) {
    this.#isVersion30 = /^3(?:$|\.0)/.test(dialect.version);
    this.#purpose = purpose;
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
    return compileWhole(this.#finish(schema), place);
  }

  compileForText(schema: unknown, place: Place, rules?: TextRules): TextSchema {
    const whole = this.#finish(schema);
    return new TextSchema(whole, compileWhole(whole, place), AJV_OPTIONS, rules);
  }

  #ownKeywords(place: Place, context: Context): SchemaObject {
    const keywords = keywordsOf(place);
    const choice = discriminate(place, (branch) => this.convert(branch, context));
    if (choice !== undefined) delete keywords[keywords.oneOf === undefined ? 'anyOf' : 'oneOf'];
    const wasUnderWay = this.#underWay.has(place.value);
    this.#underWay.add(place.value);
    const own = modernize(
      mapSubschemas(keywords, (_subschema, path) => {
        const child = place.at(...path);
        // Under these two, `required` is a test and not a demand.
        if (path[0] === 'not' || path[0] === 'if') return this.convert(child, { ...FRESH, outer: context.outer });
        if (IN_PLACE.has(path[0] as string)) return this.convert(child, context);
        const isLeak = this.#purpose === 'response' && path[0] === 'properties' && hasFlag(child, 'writeOnly');
        return isLeak ? false : this.#nested(child, path[0] === 'properties' ? context.parts : []);
      }),
    );
    if (!wasUnderWay) this.#underWay.delete(place.value);
    if (Array.isArray(own.required)) own.required = own.required.filter((name) => !context.exempt.includes(name));
    return choice === undefined ? this.#withUnions(own, place, context) : alsoMeeting(own, choice);
  }

  #withUnions(own: SchemaObject, place: Place, { exempt }: Context): SchemaObject {
    const { oneOf, ...rest } = own;
    // With the files taken out of an upload, several branches may fit it.
    if (this.#purpose === 'upload' && exempt.length > 0 && oneOf !== undefined)
      return alsoMeeting(rest, { anyOf: oneOf });
    if (this.#purpose !== 'response') return own;
    // A secret would otherwise pass under a branch that does not mention it.
    const properties = ['oneOf', 'anyOf']
      .flatMap((union) => place.at(union).children())
      .flatMap((branch) => partsOf(branch))
      .flatMap((part) => part.at('properties').children());
    const secrets = properties.filter(({ key }) =>
      properties.every((each) => each.key !== key || hasFlag(each, 'writeOnly')),
    );
    return secrets.length === 0
      ? own
      : alsoMeeting(own, { properties: Object.fromEntries(secrets.map(({ key }) => [key, false])) });
  }

  /** The schema of a property or an item. One that may be shared, or may lead back to itself, becomes a definition. */
  #nested(place: Place, holders: readonly Place[]): unknown {
    const twins = holders
      .map((holder) => holder.at('properties', place.key))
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
    const definition = this.#definitions.get(defined.value) ?? { name: `s${this.#definitions.size}`, place: defined };
    this.#definitions.set(defined.value, definition);
    return { $ref: `#/$defs/${definition.name}` };
  }

  #exemptIn(place: Place): string[] {
    const isExempt = (property: Place) =>
      hasFlag(property, this.#purpose === 'response' ? 'writeOnly' : 'readOnly') ||
      (this.#purpose === 'upload' &&
        (isBinary(property) || Object.keys(property.fields).every((key) => key === 'description')));
    return partsOf(place).flatMap((part) =>
      part
        .at('properties')
        .children()
        .filter(isExempt)
        .map(({ key }) => key),
    );
  }

  #finish(schema: unknown): SchemaObject {
    const $defs: SchemaObject = {};
    // The map grows as its schemas refer to further ones.
    for (const { name, place } of this.#definitions.values()) $defs[name] = this.convert(place);
    const root = isObject(schema) ? schema : { allOf: [schema] };
    return { $schema: 'https://json-schema.org/draft/2020-12/schema', ...root, $defs };
  }
}

function alsoMeeting(schema: SchemaObject, other: unknown): SchemaObject {
  return { ...schema, allOf: [...((schema.allOf as unknown[] | undefined) ?? []), other] };
}

function compileWhole(schema: SchemaObject, place: Place): SchemaCheck {
  try {
    return compileSchema('OpenAPI', 'a schema', schema, AJV_OPTIONS);
  } catch (error) {
    throw place.error('a schema is not valid.', (error as Error).cause);
  }
}
