import type { Place } from './place.js';

/** A schema, and all that apply along with it through `$ref` and `allOf`. */
export function partsOf(place: Place, seen = new Set<unknown>()): Place[] {
  if (place.value === undefined || seen.has(place.value)) return [];
  seen.add(place.value);
  const inner = [place.target() ?? [], place.members('allOf')].flat();
  return [place, ...inner.flatMap((part) => partsOf(part, seen))];
}

/** The parts of the branches of a schema's unions, and of the unions within those. */
export function branchesOf(place: Place, seen = new Set<unknown>([place.value])): Place[] {
  return [...place.members('oneOf'), ...place.members('anyOf')]
    .flatMap((branch) => partsOf(branch, seen))
    .flatMap((part) => [part, ...branchesOf(part, seen)]);
}

/** All the parts of what a schema says about one property. */
export function propertyOf(place: Place, name: string): Place[] {
  return partsOf(place).flatMap((part) => partsOf(part.member('properties', name)));
}

export function hasFlag(place: Place, flag: 'readOnly' | 'writeOnly'): boolean {
  return partsOf(place).some(({ fields }) => fields[flag] === true);
}

/** Whether a schema stands for raw bytes, such as a file, or for a list of those. */
export function isBinary(place: Place): boolean {
  const withBranches = (each: Place) =>
    [each, ...each.members('anyOf'), ...each.members('oneOf')].flatMap((part) => partsOf(part));
  const parts = withBranches(place);
  return [...parts, ...parts.flatMap((part) => withBranches(part.at('items')))].some(
    ({ fields }) => fields.format === 'binary' || (fields.contentMediaType !== undefined && !fields.contentEncoding),
  );
}
