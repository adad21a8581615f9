import { type Field, type FormLimits, flatFields, nestFields } from '../codec/form.js';
import type { Shape } from '../validation/shape.js';

/** How one parameter is written, and what its schema wants. */
export interface Styled {
  readonly name: string;
  readonly style: string;
  readonly explode: boolean;
  readonly shape: Shape;
  /** Undoes the escapes of its place in the request. Items are split before that, so an escaped comma is data. */
  decode(text: string): string;
}

/** Stands in for a value that is not written in its parameter's style. */
export const MALFORMED = Symbol('malformed');

const DELIMITERS: Record<string, RegExp> = { spaceDelimited: /%20|[+ ]/, pipeDelimited: /%7c|\|/i };

/** Reads a path or header parameter, in the `simple`, `label` or `matrix` style. */
export function readText(parameter: Styled, text: string, hasOldLabels: boolean): unknown {
  const { style, explode } = parameter;
  if (style === 'matrix') {
    const fields = text
      .split(';')
      .slice(1)
      .map((part) => pairOf(part, parameter));
    return (text.startsWith(';') ? readFields(parameter, fields, () => false) : undefined) ?? MALFORMED;
  }
  if (style !== 'label') return readJoined(parameter, text, /,/);
  if (!text.startsWith('.')) return MALFORMED;
  // Until 3.0.4 and 3.1.1, the specification's table had dots here whether or not the value was exploded.
  const usesDots = explode || (hasOldLabels && !text.includes(','));
  return readJoined(parameter, text.slice(1), usesDots ? /\./ : /,/);
}

/**
 * Reads a parameter from fields whose names are decoded, and whose values are not: a query's, cookies, or a matrix.
 * `isTaken` says whether a name belongs to another parameter.
 */
export function readFields(
  parameter: Styled,
  fields: readonly Field<string>[],
  isTaken: (name: string) => boolean,
): unknown {
  const { name, shape, explode, style, decode } = parameter;
  const own = fields.filter((field) => field[0] === name).map(([, text]) => text);
  if (own.length === 0) {
    if (!explode || !wantsObject(shape)) return undefined;
    const members = fields.filter(([key]) => shape.declares(key) || (!isTaken(key) && shape.isOpenObject));
    return members.length === 0 ? undefined : flatFields(members.map(([key, text]) => [key, decode(text)]));
  }
  const values = own.map((text) => (explode ? decode(text) : readJoined(parameter, text, delimiterOf(style))));
  if (values.length === 1) return values[0];
  return values.includes(MALFORMED) ? MALFORMED : values.flat();
}

/** Reads `name[key]=value`, to any depth. */
export function readDeepObject(
  { name, decode }: Styled,
  fields: readonly Field<string>[],
  limits: FormLimits,
): unknown {
  // Express 4 also takes `[name][key]` and `name[key]x` for this parameter.
  if (fields.some(([key]) => key.startsWith(`[${name}]`))) return MALFORMED;
  const own = fields.filter(([key]) => key === name || key.startsWith(`${name}[`));
  const { value, ...misspelt } = nestFields(
    own.map(([key, text]) => [`value${key.slice(name.length)}`, decode(text)]),
    limits,
  );
  return Object.keys(misspelt).length === 0 ? value : MALFORMED;
}

/** Reads a value that is one text: `a,b` for an array, and `k,v` or `k=v` for an object. */
export function readJoined(parameter: Styled, text: string, delimiter: RegExp): unknown {
  const { shape, explode, decode } = parameter;
  const [isList, isRecord] = [shape.allows('array'), wantsObject(shape)];
  if (!isList && !isRecord) return decode(text);
  const mayBeScalar = shape.allows('string') || shape.allows('number') || shape.allows('boolean');
  if (text === '' && !mayBeScalar) return isList ? [] : {};
  // Many clients escape the commas too. That is beyond doubt where no item can be text.
  const hasText =
    isRecord ||
    shape.branches.some((branch) => branch.item(0).branches.some((item) => item.types?.includes('string') ?? true));
  const partsAtEscapes = !hasText || isValidOnlyInParts(parameter, text, delimiter);
  const items = (partsAtEscapes ? text.replace(/%2c/gi, ',') : text).split(delimiter);
  const hasPairs = explode ? items.every((item) => item.includes('=')) : items.length % 2 === 0;
  if (isRecord && hasPairs && (explode || !isList)) {
    const pairs = explode
      ? items.map((item) => pairOf(item, parameter))
      : items.flatMap((item, index): Field<string>[] =>
          index % 2 === 0 ? [[decode(item), items[index + 1] as string]] : [],
        );
    return flatFields(pairs.map(([key, value]) => [key, decode(value)]));
  }
  if (mayBeScalar && (items.length === 1 || !isList)) return decode(text);
  return isList ? items.map(decode) : MALFORMED;
}

/** URLSearchParams escapes every comma. Such a text is taken for one item only if the schema accepts it so. */
function isValidOnlyInParts({ shape, decode }: Styled, text: string, delimiter: RegExp): boolean {
  if (!/%2c/i.test(text) || text.includes(',') || !delimiter.test(decode('%2C'))) return false;
  return !accepts(shape, decode(text)) && !accepts(shape, [decode(text)]);
}

export function accepts(shape: Shape, value: unknown): boolean {
  return shape.branches.some((branch) => branch.accepts(value, false));
}

export function delimiterOf(style: string): RegExp {
  return DELIMITERS[style] ?? /,/;
}

export function wantsObject(shape: Shape): boolean {
  return shape.branches.some((branch) => branch.types?.includes('object') ?? branch.names.size > 0);
}

function pairOf(text: string, { decode }: Styled): Field<string> {
  const equals = text.indexOf('=');
  return equals === -1 ? [decode(text), ''] : [decode(text.slice(0, equals)), text.slice(equals + 1)];
}
