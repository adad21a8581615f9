import { toPointer } from '../codec/place.js';
import type { SchemaFault } from '../core/errors.js';
import { quote, shorten } from '../core/text.js';
import { MAX_FAULTS } from './schema.js';

/**
 * Finds names such as `status[x]`, where the schema is about `status`. They would pass unchecked, and Express 4 would
 * then hand them to the app as `req.query.status`.
 */
export function bracketFaults(names: readonly string[], isDeclared: (name: string) => boolean): SchemaFault[] {
  const faults: SchemaFault[] = [];
  for (const name of names) {
    const base = name.includes('[') ? /^\[?([^[\]]*)/.exec(name)?.[1] : undefined;
    if (base === undefined || isDeclared(name) || !isDeclared(base)) continue;
    const detail = `must be sent with no brackets, and not as ${quote(name)}`;
    if (faults.push({ pointer: shorten(toPointer([base]), 1000), detail }) > MAX_FAULTS) break;
  }
  return faults;
}
