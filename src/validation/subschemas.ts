import { toPointer } from '../codec/place.js';
import { isObject } from '../core/options.js';

export type SchemaObject = Record<string, unknown>;

/** Keywords whose value is a schema, or a list of schemas. */
const HOLD_SCHEMAS = new Set([
  ...['allOf', 'anyOf', 'oneOf', 'not', 'if', 'then', 'else'],
  ...['items', 'prefixItems', 'additionalItems', 'unevaluatedItems', 'contains'],
  ...['additionalProperties', 'unevaluatedProperties', 'propertyNames'],
]);

/** Keywords whose value is a schema for each of the author's own names. */
const HOLD_NAMED_SCHEMAS = new Set([
  ...['properties', 'patternProperties', 'dependentSchemas', 'dependencies'],
  ...['$defs', 'definitions'],
]);

/** A copy of a schema in which each schema directly within it is replaced. A property's name is never taken for a keyword. */
export function mapSubschemas(
  schema: SchemaObject,
  replace: (subschema: SchemaObject, path: (string | number)[]) => unknown,
): SchemaObject {
  const visit = (value: unknown, ...path: (string | number)[]) => (isObject(value) ? replace(value, path) : value);
  const mapped = (keyword: string, value: unknown) => {
    if (HOLD_NAMED_SCHEMAS.has(keyword) && isObject(value))
      return Object.fromEntries(Object.entries(value).map(([name, each]) => [name, visit(each, keyword, name)]));
    if (!HOLD_SCHEMAS.has(keyword)) return value;
    return Array.isArray(value) ? value.map((each, index) => visit(each, keyword, index)) : visit(value, keyword);
  };
  return Object.fromEntries(Object.entries(schema).map(([keyword, value]) => [keyword, mapped(keyword, value)]));
}

/** A JSON Pointer to the first use of a keyword. */
export function findKeyword(schema: unknown, keyword: string): string | undefined {
  if (!isObject(schema)) return undefined;
  if (Object.hasOwn(schema, keyword)) return toPointer([keyword]);
  let found: string | undefined;
  mapSubschemas(schema, (subschema, path) => {
    const inner = found === undefined ? findKeyword(subschema, keyword) : undefined;
    if (inner !== undefined) found = toPointer(path) + inner;
  });
  return found;
}
