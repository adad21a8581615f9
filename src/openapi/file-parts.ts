import type { Place } from './place.js';
import { hasFlag, isBinary, partsOf } from './schema-parts.js';

/** The names of an upload's parts. */
export interface SentParts {
  readonly files: ReadonlySet<string>;
  readonly texts: ReadonlySet<string>;
}

/** The required files that an upload lacks. Of a union, the branch that lacks the fewest counts. */
export function missingFiles(schema: Place, sent: SentParts): string[] {
  return [...new Set(lacksOf(schema, sent, []).files)];
}

interface Lacks {
  readonly files: string[];
  /** A branch that lacks a text field is not the one that was meant. */
  readonly lacksText: boolean;
}

function lacksOf(schema: Place, sent: SentParts, outer: readonly Place[]): Lacks {
  const own = partsOf(schema).filter(({ value }) => !outer.some((part) => part.value === value));
  const parts = [...outer, ...own];
  const files: string[] = [];
  let lacksText = false;
  for (const name of own.flatMap((part) => part.at('required').children()).map(({ value }) => `${value}`)) {
    const properties = parts.map((part) => part.at('properties', name)).filter(({ value }) => value !== undefined);
    if (sent.files.has(name) || properties.some((property) => hasFlag(property, 'readOnly'))) continue;
    if (sent.texts.has(name) && !properties.some(isOnlyBinary)) continue;
    if (properties.some((property) => isBinary(property) || isUntyped(property))) files.push(name);
    else lacksText = true;
  }
  for (const union of own.flatMap((part) => [part.at('oneOf'), part.at('anyOf')])) {
    const [best] = union
      .children()
      .map((branch) => lacksOf(branch, sent, parts))
      .sort((a, b) => Number(a.lacksText) - Number(b.lacksText) || a.files.length - b.files.length);
    files.push(...(best?.files ?? []));
    lacksText ||= best?.lacksText ?? false;
  }
  return { files, lacksText };
}

/** OpenAPI 3.1 may describe a file by a schema that says nothing. */
function isUntyped({ fields }: Place): boolean {
  return Object.keys(fields).every((key) => key === 'description');
}

function isOnlyBinary(property: Place): boolean {
  const branches = partsOf(property).flatMap((part) => [
    ...part.at('anyOf').children(),
    ...part.at('oneOf').children(),
  ]);
  return isBinary(property) && branches.every((branch) => isBinary(branch) || branch.fields.type === 'null');
}
