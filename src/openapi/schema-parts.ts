import type { Place } from './place.js';

/** A schema, and all that apply along with it through `$ref` and `allOf`. */
export function partsOf(place: Place, seen = new Set<unknown>()): Place[] {
  if (place.value === undefined || seen.has(place.value)) return [];
  seen.add(place.value);
  const inner = [place.target() ?? [], place.at('allOf').children()].flat();
  return [place, ...inner.flatMap((part) => partsOf(part, seen))];
}

export function hasFlag(place: Place, flag: 'readOnly' | 'writeOnly'): boolean {
  return partsOf(place).some(({ fields }) => fields[flag] === true);
}

/** Whether a schema stands for raw bytes, such as a file, or for a list of those. */
export function isBinary(place: Place): boolean {
  const withBranches = (each: Place) =>
    [each, ...each.at('anyOf').children(), ...each.at('oneOf').children()].flatMap((part) => partsOf(part));
  const parts = withBranches(place);
  return [...parts, ...parts.flatMap((part) => withBranches(part.at('items')))].some(
    ({ fields }) => fields.format === 'binary' || (fields.contentMediaType !== undefined && !fields.contentEncoding),
  );
}
