import { readsBackChanged } from '../codec/json-hazards.js';
import { toPointer } from '../codec/place.js';
import type { Checked, SchemaCheck, StandardSchema } from './schema.js';

type Fields = Record<string, unknown>;
type Check = (value: unknown) => Checked;

/** The little of a JSON Schema that says what a text should become. */
interface Shape {
  type?: unknown;
  items?: Shape;
  properties?: Record<string, Shape>;
}

/** ajv coerces as JavaScript does: a blank becomes 0, "0x10" becomes 16, and a long id is rounded. This undoes that. */
export function coercingAjv(coercing: Check, strict: Check): SchemaCheck {
  return (input) => {
    const given = Object.entries(input as Fields);
    const value: Fields = Object.fromEntries(
      given.map(([field, text]) => [field, Array.isArray(text) ? [...text] : text]),
    );
    const faults = coercing(value).faults ?? [];
    let restored = false;
    for (const [field, texts] of given) {
      const results = [value[field]].flat();
      for (const [index, text] of [texts].flat().entries()) {
        const detail = typeof results[index] === 'number' && typeof text === 'string' ? misreading(text) : undefined;
        if (detail !== undefined)
          faults.push({ pointer: toPointer(Array.isArray(texts) ? [field, index] : [field]), detail });
        // On its way through an anyOf, "007" can become a number and then "7".
        if (typeof results[index] !== 'string' || results[index] === text) continue;
        results[index] = text;
        value[field] = Array.isArray(value[field]) ? results : text;
        restored = true;
      }
    }
    return faults.length > 0 ? { faults } : restored ? strict(value) : { value };
  };
}

/** Turns texts into the numbers, booleans and arrays that a Standard Schema wants, if its library can say which. */
export function coercingStandard(schema: StandardSchema, check: SchemaCheck): SchemaCheck {
  const shapes = new Map(Object.entries(shapeOf(schema)?.properties ?? {}));
  return (input) =>
    check(
      Object.fromEntries(
        Object.entries(input as Fields).map(([field, text]) => [field, coerced(text, shapes.get(field))]),
      ),
    );
}

function shapeOf(schema: StandardSchema): Shape | undefined {
  const { jsonSchema } = schema['~standard'] as { jsonSchema?: { input(options: object): Shape } };
  try {
    return jsonSchema?.input({ target: 'draft-07', libraryOptions: { unrepresentable: 'any' } });
  } catch {
    return undefined;
  }
}

function coerced(text: unknown, { type, items }: Shape = {}): unknown {
  if (type === 'array') return [text].flat().map((item) => coerced(item, items));
  if (typeof text !== 'string') return text;
  if (type === 'boolean' && (text === 'true' || text === 'false')) return text === 'true';
  return (type === 'number' || type === 'integer') && misreading(text) === undefined ? Number(text) : text;
}

function misreading(text: string): string | undefined {
  if (!/^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i.test(text.trim())) return 'must be a decimal number';
  const exact = Number.isFinite(Number(text)) && !readsBackChanged(text.trim().replace('+', ''));
  return exact ? undefined : 'is too large to read exactly';
}
