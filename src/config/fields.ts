import { MAX_TIMER_MS, type Rule } from '../core/options.js';
import { parseDuration, parseSize } from '../core/units.js';

/** One value in a file. */
export interface Leaf {
  readonly kind: 'leaf';
  /** What the option's name in code has after the name in the file. */
  readonly suffix?: string;
  readonly expects: string;
  readonly schema: object;
  readonly secret?: boolean;
  readonly required?: boolean;
  /** `undefined` for a value that is not valid. Values from YAML and the environment are all text. */
  read(value: unknown): unknown;
  /** The likely fix for such a value. */
  fix?(value: string): string | undefined;
}

/** Fixed keys. */
export interface Group {
  readonly kind: 'group';
  readonly fields: Readonly<Record<string, Field>>;
  /** What may stand in the group's place, such as `false`. */
  readonly or?: Leaf;
  /** Turns the values that were read into the option. */
  build?(values: Record<string, unknown>, name: string): unknown;
}

/** Keys that the user names, or the items of a list. */
export interface Many {
  readonly kind: 'named' | 'list';
  readonly of: Field;
  /** Set for a table by plan, which needs a `default`. It is what may stand in the table's place. */
  readonly or?: Leaf;
}

export type Field = Leaf | Group | Many;

const leaf = (expects: string, schema: object, read: (text: string) => unknown, more?: Partial<Leaf>): Leaf => ({
  kind: 'leaf',
  expects,
  schema,
  read: (value) => (typeof value === 'object' ? undefined : read(String(value).trim())),
  ...more,
});

export const group = (fields: Group['fields'], more?: Pick<Group, 'or' | 'build'>): Group => ({
  kind: 'group',
  fields,
  ...more,
});
export const named = (of: Field): Many => ({ kind: 'named', of });
/** One value, or one for each plan. */
export const byPlan = (of: Leaf, or = of): Many => ({ kind: 'named', of, or });
export const needed = (field: Leaf): Leaf => ({ ...field, required: true });
export const hidden = (field: Leaf): Leaf => ({ ...field, secret: true });

const BOOLEANS = new Map(Object.entries({ true: true, yes: true, on: true, false: false, no: false, off: false }));

export const boolean = leaf('true or false', { type: 'boolean' }, (text) => BOOLEANS.get(text.toLowerCase()));

export const text = leaf('text on one line', { type: 'string' }, (value) =>
  /^\P{Cc}+$/u.test(value) ? value : undefined,
);

/** Text that one of the pack's own rules must pass. */
export const textThat = ({ expects, test }: Rule): Leaf =>
  leaf(expects, { type: 'string' }, (value) => (test(value) ? value : undefined));

export function oneOf(...allowed: (string | boolean)[]): Leaf {
  const read = (value: string) => allowed.find((each) => each === value.toLowerCase() || each === boolean.read(value));
  return leaf(allowed.join(' or '), { enum: allowed }, read);
}

export function number(min: number, max = Infinity, whole = false): Leaf {
  const expects = `a ${whole ? 'whole ' : ''}number ${max === Infinity ? `of at least ${min}` : `from ${min} to ${max}`}`;
  const schema = { type: whole ? 'integer' : 'number', minimum: min, ...(max < Infinity && { maximum: max }) };
  return leaf(expects, schema, (value) => {
    // 1.000 is a thousand to many people, so it is not taken for the whole number 1.
    const amount = (whole ? /^\+?\d+(?:_\d{3})*$/ : /^\+?(?:\d+(?:\.\d*)?|\.\d+)$/).test(value)
      ? Number(value.replaceAll('_', ''))
      : Number.NaN;
    return amount >= min && amount <= Math.min(max, Number.MAX_SAFE_INTEGER) ? amount : undefined;
  });
}

export const signed = leaf('a number', { type: 'number' }, (value) =>
  /^[+-]?\d+(?:\.\d+)?$/.test(value) ? Number(value) : undefined,
);

export const unlimited = leaf('unlimited', { const: 'unlimited' }, (value) =>
  value.toLowerCase() === 'unlimited' ? Infinity : undefined,
);

export const whole = (min: number, max?: number) => number(min, max, true);

export function duration(minMs = 1, maxMs = Infinity): Leaf {
  const range = `${minMs > 0 ? ' above zero' : ''}${maxMs === Infinity ? '' : ' and under 24 days'}`;
  const schema = { type: 'string', pattern: '^(\\s*[0-9.]+\\s*[A-Za-z]+)+\\s*$', examples: ['500ms', '30s', '1m30s'] };
  const read = (value: string) => {
    const ms = parseDuration(value) ?? Number.NaN;
    return ms >= minMs && ms <= maxMs ? ms : undefined;
  };
  const fix = (value: string) =>
    /^\d+(?:\.\d+)?$/.test(value) ? `It has no unit: write ${value}s or ${value}ms.` : undefined;
  return leaf(`a duration${range}, such as 30s or 1m30s`, schema, read, { suffix: 'Ms', fix });
}

export const timeout = duration(1, MAX_TIMER_MS);

export const size = leaf(
  'a size up to 4GB, such as 2MB, 512KB or a number of bytes',
  { type: ['string', 'integer'], pattern: '^\\s*[0-9.]+\\s*[A-Za-z]*\\s*$', examples: ['512KB', '2MB'] },
  (value) => ((parseSize(value) ?? Infinity) <= 2 ** 32 ? parseSize(value) : undefined),
  { suffix: 'Bytes' },
);

/** A list of values, or one text with commas, which is all that a variable can hold. */
export function listOf(item: Leaf): Leaf {
  const read = (value: unknown) => {
    const items = (Array.isArray(value) ? value : typeof value === 'object' ? [value] : String(value).split(',')).map(
      item.read,
    );
    return items.includes(undefined) ? undefined : items;
  };
  return {
    kind: 'leaf',
    expects: `a list, each item ${item.expects}`,
    schema: { type: 'array', items: item.schema },
    read,
  };
}

export function either(a: Leaf, b: Leaf): Leaf {
  return {
    kind: 'leaf',
    expects: `${a.expects}, or ${b.expects}`,
    schema: { anyOf: [a.schema, b.schema] },
    read: (value) => a.read(value) ?? b.read(value),
  };
}
