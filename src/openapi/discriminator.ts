import { conditional } from './keywords.js';
import type { Place } from './place.js';
import { partsOf } from './schema-parts.js';

/**
 * Turns a union with a discriminator into a chain of conditions, so that only the chosen branch judges a value.
 * With no union, the branches are those of its `mapping`. It gives `undefined` for a schema with no discriminator.
 */
export function discriminate(place: Place, convert: (branch: Place) => unknown): unknown {
  const { propertyName: name, defaultMapping } = place.at('discriminator').fields;
  if (typeof name !== 'string') return undefined;
  const union = place.at(place.fields.oneOf === undefined ? 'anyOf' : 'oneOf').children();
  const choices = choicesOf(place, name, union);
  const named = new Set([...choices.values()].flat().map((branch) => branch.resolved().value));
  const fallback = typeof defaultMapping === 'string' ? schemaNamed(place, defaultMapping) : undefined;
  const rest = fallback ? [fallback] : union.filter((branch) => !named.has(branch.resolved().value));

  const anyOf = (branches: Place[]) =>
    branches.length === 1 ? convert(branches[0] as Place) : { anyOf: branches.map(convert) };
  const hasValue = (values: unknown[]) => ({
    type: 'object',
    required: [name],
    properties: { [name]: { enum: values } },
  });
  const otherwise = rest.length > 0 ? anyOf(rest) : union.length === 0 || hasValue([...choices.keys()]);
  return [...choices].reduceRight(
    (next, [value, branches]) => conditional(hasValue([value]), anyOf(branches), next),
    otherwise,
  );
}

/** The branches for each value of the property. The mapping comes first, then a branch's name, then its own `enum`. */
function choicesOf(place: Place, name: string, union: readonly Place[]): Map<unknown, Place[]> {
  const choices = new Map<unknown, Place[]>();
  const valuesOf = (branch: Place) =>
    partsOf(branch)
      .flatMap((part) => partsOf(part.at('properties', name)))
      .flatMap(({ fields }) => ('const' in fields ? [fields.const] : Array.isArray(fields.enum) ? fields.enum : []));
  for (const entry of place.at('discriminator', 'mapping').children()) {
    const branch = schemaNamed(place, `${entry.value}`);
    // A mapping's keys are text, and the property may be a number.
    if (branch) choices.set(valuesOf(branch).find((value) => `${value}` === entry.key) ?? entry.key, [branch]);
  }
  const mapped = new Set([...choices.values()].map(([branch]) => branch?.resolved().value));
  const unmapped = union.filter((branch) => !mapped.has(branch.resolved().value));
  for (const branch of unmapped) {
    const ownName = branch.target()?.key;
    const values = valuesOf(branch);
    const fits = values.length === 0 || values.includes(ownName);
    if (ownName && fits && !choices.has(ownName)) choices.set(ownName, [branch]);
  }
  const settled = new Set(choices.keys());
  for (const branch of union)
    for (const value of new Set(valuesOf(branch)))
      if (!settled.has(value)) choices.set(value, [...(choices.get(value) ?? []), branch]);
  return choices;
}

function schemaNamed(place: Place, nameOrReference: string): Place | undefined {
  return place.find(`#/components/schemas/${nameOrReference}`) ?? place.find(nameOrReference);
}
