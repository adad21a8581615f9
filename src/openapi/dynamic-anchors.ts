import { isObject } from '../core/options.js';
import { mapSubschemas, type SchemaObject } from '../validation/subschemas.js';

type Path = readonly (string | number)[];

/** With no `$id`, a schema has no bounds of its own, so it offers only the anchors that it defines for itself. */
const OWN_KEYWORDS = new Set<unknown>(['$defs', 'definitions', 'allOf']);

/** The `$dynamicAnchor`s that a schema offers to those that it leads to, each with its path within the schema. */
export function dynamicAnchorsIn(value: unknown): [name: string, path: Path][] {
  if (!isObject(value)) return [];
  const hasId = typeof value.$id === 'string';
  if (!hasId && !value.$dynamicAnchor && !value.$defs && !value.definitions && !value.allOf) return [];
  const found: [string, Path][] = [];
  const seen = new Set<unknown>();
  const visit = (schema: SchemaObject, path: Path) => {
    if (seen.has(schema)) return;
    seen.add(schema);
    if (typeof schema.$dynamicAnchor === 'string') found.push([schema.$dynamicAnchor, path]);
    mapSubschemas(schema, (inner, steps) => {
      if (typeof inner.$id !== 'string' && (hasId || OWN_KEYWORDS.has(steps[0]))) visit(inner, [...path, ...steps]);
    });
  };
  visit(value, []);
  return found;
}
