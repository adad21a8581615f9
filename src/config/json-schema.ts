import type { Field } from './fields.js';
import { LAYOUT } from './layout.js';

/** For editors. It requires nothing, since the environment or `client` may supply what a part leaves out. */
export function configJsonSchema(): object {
  const root = schemaOf(LAYOUT) as { properties: object };
  return {
    $schema: 'http://json-schema.org/draft-07/schema#',
    title: 'gatepack configuration',
    ...root,
    properties: { $schema: { type: 'string' }, ...root.properties },
  };
}

function schemaOf(field: Field): object {
  switch (field.kind) {
    case 'leaf':
      return { description: `Must be ${field.expects}.`, ...field.schema };
    case 'named': {
      const object = { type: 'object', additionalProperties: schemaOf(field.of) };
      return field.or === undefined ? object : { anyOf: [schemaOf(field.or), object] };
    }
    case 'list':
      return { type: 'array', items: schemaOf(field.of) };
    case 'group': {
      const properties = Object.fromEntries(Object.entries(field.fields).map(([key, each]) => [key, schemaOf(each)]));
      const object = { type: 'object', properties, additionalProperties: false };
      return field.or === undefined ? object : { anyOf: [object, field.or.schema] };
    }
  }
}
