import type { FuncKeywordDefinition, SchemaValidateFunction } from 'ajv';
import { isObject } from '../core/options.js';
import { originalOf } from './stand-ins.js';

const validate: SchemaValidateFunction = (wanted: boolean, items: unknown[]) => {
  if (!wanted) return true;
  const seen = new Map<string, number>();
  for (const [index, item] of originalOf(items).entries()) {
    const text = canonical(item);
    const earlier = seen.get(text);
    if (earlier !== undefined) {
      const message = `must not have duplicate items (items ${earlier} and ${index} are the same)`;
      validate.errors = [{ keyword: 'uniqueItems', message, params: { i: index, j: earlier } }];
      return false;
    }
    seen.set(text, index);
  }
  return true;
};

/** `uniqueItems` in linear time. ajv's own compares every pair of objects, which takes minutes on 1 MiB of them. */
export const UNIQUE_ITEMS: FuncKeywordDefinition = {
  keyword: 'uniqueItems',
  type: 'array',
  schemaType: 'boolean',
  validate,
};

/** `multipleOf` that allows for binary fractions. ajv's own finds 19.99 to be no multiple of 0.01. */
export const MULTIPLE_OF: FuncKeywordDefinition = {
  keyword: 'multipleOf',
  type: 'number',
  schemaType: 'number',
  errors: false,
  error: { message: ({ schema }) => `must be a multiple of ${schema}` },
  validate(
    step: number,
    value: number,
    _schema: unknown,
    place?: { parentData?: object; parentDataProperty: string | number },
  ) {
    const exact = place?.parentData && Reflect.get(originalOf(place.parentData), place.parentDataProperty);
    if (typeof exact === 'bigint' && Number.isInteger(step)) return exact % BigInt(step) === 0n;
    if (Number.isInteger(step)) return value % step === 0;
    const times = value / step;
    return Math.abs(times - Math.round(times)) <= 2 * Number.EPSILON * Math.abs(times);
  },
};

function canonical(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(canonical).join()}]`;
  if (typeof value === 'string' || value instanceof Date) return JSON.stringify(value);
  if (!isObject(value)) return String(value);
  const members = Object.keys(value).sort();
  return `{${members.map((key) => `${JSON.stringify(key)}:${canonical(value[key])}`).join()}}`;
}
