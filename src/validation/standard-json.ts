import type { StandardSchema } from './schema.js';
import type { SchemaObject } from './subschemas.js';

type Target = 'draft-07' | 'draft-2020-12';

/** How each library is told to describe what it can, where it would otherwise throw. */
const LENIENT: Record<string, object> = {
  zod: { unrepresentable: 'any' },
  arktype: { fallback: { default: ({ base }: { base: object }) => base, date: () => ({}) } },
  valibot: { errorMode: 'ignore' },
};

/** The JSON Schema of what a Standard Schema accepts, or `undefined` if its library cannot give one. */
export function jsonSchemaOf(schema: StandardSchema, target: Target, forZod?: object): SchemaObject | undefined {
  const { jsonSchema, vendor = '' } = schema['~standard'] as {
    vendor?: string;
    jsonSchema?: { input(options: object): SchemaObject };
  };
  try {
    return jsonSchema?.input({ target, libraryOptions: { ...LENIENT[vendor], ...(vendor === 'zod' ? forZod : {}) } });
  } catch {
    return undefined;
  }
}
