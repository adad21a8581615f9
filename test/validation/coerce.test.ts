import { Ajv } from 'ajv';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { nestFields, readForm, readQuery } from '../../src/codec/form.js';
import { InputError } from '../../src/core/errors.js';
import { compileSchema } from '../../src/validation/compile-schema.js';
import { TextSchema } from '../../src/validation/text-schema.js';
import { fuzz } from '../support/fuzz.js';

const LIMITS = { maxFields: 1000, maxDepth: 256 };
const textSchema = (schema) =>
  new TextSchema(schema, compileSchema('test', 'schema', schema), undefined, { commas: true });
const read = (checker, query) => checker.check(nestFields(readQuery(`?${query}`, 1000), LIMITS));

const text = fc.oneof(
  fc.constantFrom('', '1', 'true', 'null', 'a,b', '1,2', '0x1'),
  fc.string({ unit: 'grapheme', maxLength: 4 }),
);

/** A schema, with a source of values that are valid under it. */
const { any: described } = fc.letrec((tie) => ({
  scalar: fc.constantFrom(
    [{ type: 'integer' }, fc.maxSafeInteger()],
    [{ type: 'integer', maximum: 0 }, fc.integer({ max: 0 })],
    [{ type: 'number' }, fc.double({ noNaN: true, noDefaultInfinity: true, min: -1e15, max: 1e15 })],
    [{ type: 'boolean' }, fc.boolean()],
    [{ type: ['number', 'null'] }, fc.constantFrom(null, 1.5)],
    [{ type: 'string' }, text],
    [{ enum: [1, 'all', false] }, fc.constantFrom(1, 'all', false)],
    [{ $ref: '#/definitions/word' }, fc.constantFrom('abc', '123')],
  ),
  list: tie('any').map(([items, values]) => [{ type: 'array', items }, fc.array(values, { maxLength: 3 })]),
  object: fc
    .tuple(tie('any'), tie('any'))
    .map(([[a, as], [b, bs]]) => [
      { type: 'object', properties: { a, b }, required: ['a'], additionalProperties: false },
      fc.record({ a: as, b: bs }, { requiredKeys: ['a'] }),
    ]),
  union: fc
    .tuple(fc.constantFrom('anyOf', 'oneOf'), tie('any'), tie('any'))
    .map(([keyword, [a, as], [b, bs]]) => [{ [keyword]: [a, b] }, fc.oneof(as, bs)]),
  any: fc.oneof({ maxDepth: 3 }, tie('scalar'), tie('list'), tie('object'), tie('union')),
}));

const whole = (schema) => ({ properties: { q: schema }, definitions: { word: { type: 'string', minLength: 3 } } });

function asQuery(value, name = 'q') {
  if (Array.isArray(value) && value.length === 0) return `${name}=`;
  if (typeof value !== 'object' || value === null) return `${name}=${encodeURIComponent(value ?? '')}`;
  return Object.entries(value)
    .map(([key, item]) => asQuery(item, `${name}[${key}]`))
    .join('&');
}

test('a valid value is accepted once it is written as a query, and whatever is accepted is valid', () => {
  const cases = fc
    .tuple(described, described)
    .chain(([[schema, values], [, others]]) =>
      fc.tuple(fc.constant(whole(schema)), fc.array(fc.oneof(values, values, others), { minLength: 5, maxLength: 5 })),
    );
  fc.assert(
    fc.property(cases, ([schema, values]) => {
      const [checker, isValid] = [
        textSchema(schema),
        new Ajv({ strict: false, validateSchema: false }).compile(schema),
      ];
      for (const q of values) {
        const result = read(checker, asQuery(q));
        if (isValid({ q })) expect(result.faults, asQuery(q)).toBeUndefined();
        if (result.faults === undefined) expect(isValid(result.value)).toBe(true);
      }
    }),
    fuzz(150),
  );
});

test('a recursive union is read once for each level, and a list of itself ends', () => {
  const node = (kind) => ({ type: 'object', properties: { kind: { const: kind }, next: { $ref: '#' } } });
  const checker = textSchema({ anyOf: [node(1), node(2), node(3)] });
  expect(read(checker, `next${'[next]'.repeat(30)}[kind]=3`).faults).toBeUndefined();
  const nested = {
    definitions: { l: { type: 'array', items: { $ref: '#/definitions/l' } } },
    properties: { a: { $ref: '#/definitions/l' } },
  };
  expect(read(textSchema(nested), 'a=x').faults).toHaveLength(1);
});

test('a form is split and decoded as URLSearchParams does it', () => {
  const piece = fc.constantFrom('a', '=', '&', '+', '%', '%2', '%41', '%C3%A9', '%26', '[', ';', '%EF%BB%BF');
  fc.assert(
    fc.property(fc.array(piece), (pieces) => {
      const body = pieces.join('');
      fc.pre(!/%[89a-f]a|%a\d/i.test(body));
      expect(readForm(Buffer.from(body), undefined, 1000)).toEqual([...new URLSearchParams(body)]);
    }),
    fuzz(),
  );
});

test('whatever the names, every value is kept or the form is refused, and no prototype changes', () => {
  const step = fc.constantFrom(
    'a',
    '[a]',
    '[]',
    '[0]',
    '[1]',
    '[',
    ']',
    '[__proto__]',
    'constructor',
    '[prototype]',
    '[length]',
    'toString',
  );
  const leaves = (value) => (typeof value === 'string' ? [value] : Object.values(value).flatMap(leaves));
  const anything = textSchema(true);
  fc.assert(
    fc.property(fc.array(fc.array(step, { maxLength: 4 }), { maxLength: 5 }), (names) => {
      const fields = names.map((steps, index) => [`a${steps.join('')}`, `${index}`]);
      try {
        expect(leaves(anything.check(nestFields(fields, LIMITS)).value).sort()).toEqual(
          fields.map(([, value]) => value),
        );
      } catch (error) {
        if (!(error instanceof InputError)) throw error;
      }
      expect([Object.keys(Object.prototype), Object.keys(Array.prototype)]).toEqual([[], []]);
    }),
    fuzz(2000),
  );
});
