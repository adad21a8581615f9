import type { StandardSchema } from './schema.js';
import type { SchemaObject } from './subschemas.js';

type Target = 'draft-07' | 'draft-2020-12';

/** How each library is told to describe what it can, where it would otherwise throw. */
const LENIENT: Record<string, object> = {
  zod: { unrepresentable: 'any' },
  arktype: { fallback: { default: ({ base }: { base: object }) => base, date: () => ({}) } },
  valibot: { errorMode: 'ignore' },
};

/** The JSON Schema of what a Standard Schema accepts, or `undefined` if its library cannot give one. `more` has options by library. */
export function jsonSchemaOf(
  schema: StandardSchema,
  target: Target,
  more: Record<string, object> = {},
): SchemaObject | undefined {
  const { jsonSchema, vendor = '' } = schema['~standard'] as {
    vendor?: string;
    jsonSchema?: { input(options: object): SchemaObject };
  };
  try {
    return jsonSchema?.input({ target, libraryOptions: { ...LENIENT[vendor], ...more[vendor] } });
  } catch {
    return undefined;
  }
}

/** All that is known of a schema whose library gives no JSON Schema: the names of its fields. */
export function fieldNamesOf(schema: StandardSchema): SchemaObject {
  const { shape, entries } = schema as { shape?: object; entries?: object };
  return { properties: Object.fromEntries(Object.keys(shape ?? entries ?? {}).map((name) => [name, {}])) };
}
