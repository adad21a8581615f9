/** Such as "Object", "Map" or "Promise". Unlike `instanceof`, it also knows what another library or realm has made. */
export function tagOf(value: unknown): string {
  return Object.prototype.toString.call(value).slice('[object '.length, -1);
}

/** The names and values in a plain object, a Map, a URLSearchParams or the like. `undefined` for anything else. */
export function pairsOf(fields: object): (readonly [string, unknown])[] | undefined {
  if (Symbol.iterator in fields) {
    const pairs = [...(fields as Iterable<unknown>)];
    const isPair = (pair: unknown) => Array.isArray(pair) && pair.length === 2 && typeof pair[0] === 'string';
    return pairs.every(isPair) ? (pairs as [string, unknown][]) : undefined;
  }
  const pairs = Object.entries(fields);
  const prototype = Object.getPrototypeOf(fields);
  const isPlain = prototype === null || Object.getPrototypeOf(prototype) === null;
  // An object of a class with no fields of its own, such as a promise, keeps its content where we cannot see it.
  return isPlain || (pairs.length > 0 && tagOf(fields) === 'Object') ? pairs : undefined;
}
