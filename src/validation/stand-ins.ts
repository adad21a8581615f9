import type { ValidateFunction } from 'ajv';
import { replaceBigInts } from '../codec/large-integers.js';

// ajv knows only doubles. So it judges a copy of the value, in which each bigint is replaced by a double that compares
// with every number of the schema as the bigint does.

const originals = new WeakMap<object, object>();

/** For the keywords that need the digits themselves: the array or object of which this may be a copy. */
export function originalOf<T extends object>(copy: T): T {
  return (originals.get(copy) as T | undefined) ?? copy;
}

/** Runs a compiled schema on a value that holds bigints. */
export function validateExactly(validate: ValidateFunction, exact: unknown): boolean {
  const taken = largeNumbersOf(validate);
  // In a list, so that a value which is just one bigint has a parent too.
  const parentData = replaceBigInts(
    [exact],
    (integer) => standInFor(integer, taken),
    (copy, original) => originals.set(copy, original),
  ) as [object];
  const [rootData] = parentData;
  return validate(rootData, { instancePath: '', parentData, parentDataProperty: 0, rootData, dynamicAnchors: {} });
}

/** The nearest double, unless the schema has that very number. Then it is the next one, on the bigint's side. */
function standInFor(integer: bigint, taken: ReadonlySet<number>): number {
  const nearest = Number(integer);
  // A schema's 9223372036854775807 has been rounded up to 2^63 before we see it, and likewise for 2^64.
  const meant = nearest === 2 ** 63 || nearest === 2 ** 64 ? BigInt(nearest) - 1n : BigInt(nearest);
  if (integer === meant || !taken.has(nearest)) return nearest;
  const bits = new BigInt64Array(new Float64Array([nearest]).buffer);
  const isFurtherFromZero = integer > meant === integer > 0n;
  return new Float64Array(bits.map((value) => value + (isFurtherFromZero ? 1n : -1n)).buffer)[0] as number;
}

const largeNumbers = new WeakMap<object, Set<number>>();

function largeNumbersOf(validate: ValidateFunction): Set<number> {
  const known = largeNumbers.get(validate);
  if (known !== undefined) return known;
  const found = new Set<number>();
  const seen = new Set<unknown>();
  const visit = (value: unknown) => {
    if (typeof value === 'number' && !Number.isSafeInteger(value)) found.add(value);
    if (typeof value !== 'object' || value === null || seen.has(value)) return;
    seen.add(value);
    // A reference is a schema, or ajv's record of one, which leads to further references.
    const isRecord = value instanceof validate.schemaEnv.constructor;
    const { root, refs, schema } = value as ValidateFunction['schemaEnv'];
    for (const inner of isRecord ? [root, refs, schema] : Object.values(value)) visit(inner);
  };
  visit(validate.schemaEnv);
  largeNumbers.set(validate, found);
  return found;
}
