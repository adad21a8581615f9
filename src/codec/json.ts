import { InputError } from '../core/errors.js';
import { findHazard, type JsonLimits } from './json-hazards.js';
import { scanJson } from './json-scan.js';

/** Parses JSON, or throws an {@link InputError} that says what is wrong and where. */
export function parseJson(text: string, limits: JsonLimits): unknown {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    scanJson(text, limits);
    throw error;
  }
  // Walking the value is much cheaper than scanning the text, which is kept for settling a suspicion.
  if (limits.uniqueKeys || findHazard(value, limits) !== undefined) scanJson(text, limits);
  return value;
}

/** Checks the text, then leaves the values to the user's parser. */
export function parseJsonWith(parse: (text: string) => unknown, text: string, limits: JsonLimits): unknown {
  scanJson(text, limits);
  try {
    return parse(text);
  } catch (cause) {
    // Its message is not passed on, since parsers quote their input.
    throw Object.assign(new InputError('invalid_json', 'The body is JSON that this route cannot read.'), { cause });
  }
}
