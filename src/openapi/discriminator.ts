import { conditional } from './keywords.js';
import type { Place } from './place.js';
import { branchesOf, partsOf, propertyOf } from './schema-parts.js';

/** How the schemas within one with a discriminator are converted. */
export interface Converter {
  branch(place: Place): unknown;
  /** The union as it would be with no discriminator, and with these as its branches. */
  union(branches: unknown[]): unknown;
  /** Properties that must not be demanded. */
  readonly exempt: readonly string[];
}

/**
 * Turns a union with a discriminator into a chain of conditions, so that only the chosen branch judges a value.
 * With no union, the branches are those of its `mapping`. It gives `undefined` for a schema with no discriminator.
 */
export function discriminate(place: Place, convert: Converter): unknown {
  const union = unionOf(place);
  const holder = nameIn(place) === undefined ? parentOf(place, union) : place;
  const name = holder && nameIn(holder);
  if (holder === undefined || name === undefined) return undefined;
  const choices = choicesOf(holder, name, union);

  const anyOf = (branches: Place[]) =>
    branches.length === 1
      ? convert.branch(branches[0] as Place)
      : { anyOf: branches.map((branch) => convert.branch(branch)) };
  const having = (schema: unknown) => ({ type: 'object', required: [name], properties: { [name]: schema } });
  const chain = (entries: [unknown, Place[]][], last: unknown) => {
    // Values that choose the same branches share one condition, since a branch may be large.
    const groups = new Map<string, { values: unknown[]; branches: Place[] }>();
    for (const [value, branches] of entries)
      groups.set(`${branches}`, { values: [...(groups.get(`${branches}`)?.values ?? []), value], branches });
    return [...groups.values()].reduceRight(
      (next, { values, branches }) => conditional(having({ enum: values }), anyOf(branches), next),
      last,
    );
  };

  if (holder !== place) {
    // The parent may have children that this union leaves out.
    const members = new Set(union.map((branch) => branch.resolved().value));
    const isMember = (branch: Place) => partsOf(branch).some(({ value }) => members.has(value));
    const own = [...choices].filter(([, branches]) => branches.every(isMember));
    return own.length === 0 ? undefined : chain(own, convert.union(union.map((branch) => convert.branch(branch))));
  }

  const { defaultMapping } = discriminatorOf(place).fields;
  const fallback = typeof defaultMapping === 'string' ? schemaNamed(discriminatorOf(place), defaultMapping) : undefined;
  if (fallback) return chain([...choices], convert.branch(fallback));
  if (union.length === 0) return chain([...choices], true);
  const named = new Set([...choices.values()].flat().map((branch) => branch.resolved().value));
  const rest = union.filter((branch) => !named.has(branch.resolved().value) || hasNamelessPart(branch, name));
  const unknown = rest.length > 0 ? anyOf(rest) : having({ enum: [...choices.keys()] });
  const isAbsent = { not: having({ not: { type: 'null' } }) };
  const isExempt =
    convert.exempt.includes(name) ||
    union.some((branch) => propertyOf(branch, name).some(({ fields }) => fields.readOnly || fields.writeOnly));
  const demands = (schema: Place) =>
    partsOf(schema).some((part) => part.members('required').some(({ value }) => value === name));
  if (!isExempt && union.every(demands)) return chain([...choices], unknown);
  const plain = convert.union(kindsOf(union, choices).map(anyOf));
  // A value that fits no branch is asked for the property, unless it is one that the sender should leave out.
  const otherwise =
    isExempt && rest.length === 0
      ? conditional(isAbsent, plain, unknown)
      : conditional({ allOf: [isAbsent, plain] }, true, unknown);
  return chain([...choices], otherwise);
}

/** Branches that one value chooses together are of one kind, so a body may fit several of them, with the value or without. */
function kindsOf(union: readonly Place[], choices: ReadonlyMap<unknown, Place[]>): Place[][] {
  let kinds = union.map((branch) => [branch]);
  for (const [value, branches] of choices) {
    const shared = kinds.filter((kind) => kind.some((branch) => branches.includes(branch)));
    if (value !== null && shared.length > 1) kinds = [...kinds.filter((kind) => !shared.includes(kind)), shared.flat()];
  }
  return kinds;
}

function unionOf(place: Place): Place[] {
  return place.members(place.fields.oneOf === undefined ? 'anyOf' : 'oneOf');
}

function discriminatorOf(place: Place): Place {
  return place.at('discriminator').resolved();
}

function nameIn(place: Place): string | undefined {
  const name = place.fields.discriminator && discriminatorOf(place).fields.propertyName;
  return typeof name === 'string' ? name : undefined;
}

/** The schema with a discriminator that several of a union's branches extend, or that the union itself does. */
function parentOf(place: Place, union: readonly Place[]): Place | undefined {
  if (union.length < 2) return undefined;
  const holders = (schema: Place) => partsOf(schema).filter((part) => nameIn(part) !== undefined);
  const all = union.flatMap(holders);
  return all.find((one, index) => all.findIndex(({ value }) => value === one.value) < index) ?? holders(place)[0];
}

/** The branches for each value of the property. The mapping comes first, then a branch's name, then its own `enum`. */
function choicesOf(
  place: Place,
  name: string,
  union: readonly Place[],
  outer: readonly unknown[] = [place.value],
): Map<unknown, Place[]> {
  const choices = new Map<unknown, Place[]>();
  const valuesOf = (branch: Place) => {
    const own = listedValues(branch, name);
    if (own.length > 0) return own;
    // A union that a branch only inherits lists its siblings, and not its own kinds.
    const isInner = (part: Place) =>
      !outer.includes(part.value) && !unionOf(part).some((each) => each.resolved().value === branch.resolved().value);
    return partsOf(branch)
      .filter((part) => unionOf(part).length > 0 && isInner(part))
      .flatMap((part) => [...choicesOf(part, name, unionOf(part), [...outer, part.value]).keys()]);
  };
  for (const entry of nameIn(place) === name ? discriminatorOf(place).members('mapping') : []) {
    const branch = schemaNamed(entry, `${entry.value}`);
    // A mapping's keys are text, and the property may be a number.
    if (branch) choices.set(valuesOf(branch).find((value) => `${value}` === entry.key) ?? entry.key, [branch]);
  }
  const mapped = new Set([...choices.values()].map(([branch]) => branch?.resolved().value));
  const unmapped = union.filter((branch) => !mapped.has(branch.resolved().value));
  for (const branch of unmapped) {
    const ownName = branch.target()?.key;
    const values = listedValues(branch, name);
    const fits = values.length === 0 || values.includes(ownName);
    if (ownName && fits && !choices.has(ownName)) choices.set(ownName, [branch]);
  }
  const settled = new Set(choices.keys());
  for (const branch of union)
    for (const value of new Set(valuesOf(branch)))
      if (!settled.has(value)) choices.set(value, [...(choices.get(value) ?? []), branch]);
  return choices;
}

/** The values that a schema itself lists for the property. */
function listedValues(schema: Place, name: string): unknown[] {
  return propertyOf(schema, name)
    .flatMap((part) => [part, ...branchesOf(part)])
    .flatMap((part) => ('const' in part.fields ? [part.fields.const] : part.members('enum').map(({ value }) => value)));
}

/** Whether an inline branch is a union with a member that no value chooses, and that so may take any. */
function hasNamelessPart(branch: Place, name: string): boolean {
  if (branch.target() !== undefined || listedValues(branch, name).length > 0) return false;
  const union = unionOf(branch);
  return union.length === 0 || union.some((member) => hasNamelessPart(member, name));
}

function schemaNamed(place: Place, nameOrReference: string): Place | undefined {
  return place.find(`#/components/schemas/${nameOrReference}`) ?? place.find(nameOrReference);
}
