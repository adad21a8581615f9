// Validation leans on these parts of ajv, zod and valibot, which their documents do not promise.
import { Ajv } from 'ajv';
import * as v from 'valibot';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { z as z3 } from 'zod/v3';
import { compileSchema } from '../../src/validation/compile-schema.js';
import { TextSchema } from '../../src/validation/text-schema.js';

const compile = (schema, ajv) => compileSchema('test', 'schema', schema, ajv);
const asText = (schema, ajv) => new TextSchema(schema, compile(schema, ajv), ajv);

test.each([
  ['zod 3', z3.object({ tags: z3.string() })],
  ['valibot', v.object({ tags: v.string() })],
])("the names of a %s schema's fields are known, though it gives no JSON Schema", (_library, schema) => {
  expect(asText(schema).shape.branches.flatMap(({ names }) => [...names])).toEqual(['tags']);
});

test("text is coerced by a schema that was added to the app's own ajv", () => {
  const ajv = new Ajv().addSchema({ type: 'integer' }, 'count');
  const schema = { type: 'object', properties: { page: { $ref: 'count' } } };
  expect(asText(schema, ajv).check({ page: '2' })).toEqual({ value: { page: 2 } });
});

test("a format of the app's own ajv decides which alternative a text is", () => {
  const ajv = new Ajv({ formats: { sku: /^0\d+$/ } });
  const id = { anyOf: [{ type: 'string', format: 'sku' }, { type: 'integer' }] };
  const schema = asText({ type: 'object', properties: { id } }, ajv);
  expect(['012', '12'].map((id) => schema.check({ id }))).toEqual([{ value: { id: '012' } }, { value: { id: 12 } }]);
});

test('a schema may also be among the schemas in the options', () => {
  const schema = { $id: 'order', type: 'string' };
  const check = compile(schema, { schemas: [{ ...schema }] });
  expect([check('tea').faults, check(1).faults]).toEqual([undefined, [{ pointer: '', detail: 'must be string' }]]);
});

test('ajv stops collecting faults long before the end of a large array', () => {
  let judged = 0;
  const formats = { never: () => ++judged < 0 };
  const check = compile({ type: 'array', items: { type: 'string', format: 'never' } }, { formats });
  expect(check(Array(50_000).fill('')).faults.length).toBeGreaterThan(1);
  expect(judged).toBeLessThan(2000);
});

test('a bigint is compared exactly with a bound that is two references away', () => {
  const schemas = { id: { allOf: [{ $ref: 'bound' }] }, bound: { type: 'integer', maximum: 2 ** 53 } };
  for (const inlineRefs of [true, false]) {
    const check = compile({ allOf: [{ $ref: 'id' }] }, { schemas, inlineRefs });
    expect([2n ** 53n, 2n ** 53n + 1n].map((value) => check(value).faults?.length)).toEqual([undefined, 1]);
  }
});

test('multipleOf sees the digits of a bigint that is the whole value', () => {
  const check = compile({ type: 'integer', multipleOf: 2 });
  expect([2n ** 60n, 2n ** 60n + 1n].map((value) => check(value).faults?.length)).toEqual([undefined, 1]);
});

test("a keyword that the app's options define is not defined again as an annotation", () => {
  const keywords = [{ keyword: 'example', validate: (example, value) => typeof example === typeof value }];
  const check = compile({ example: 'tea' }, { keywords });
  expect(['coffee', 1].map((value) => check(value).faults?.length)).toEqual([undefined, 1]);
});

test('an async check of a zod schema runs once', async () => {
  let runs = 0;
  const check = compile(z.string().refine(async () => ++runs > 0));
  expect([await check('tea'), runs]).toEqual([{ value: 'tea' }, 1]);
});
