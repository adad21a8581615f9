import { Ajv } from 'ajv';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { onEveryFramework } from '../support/frameworks.js';
import { verdict } from '../support/http.js';

const object = (properties, more) => ({ type: 'object', properties, ...more });
const item = object(
  { sku: { type: 'string' }, qty: { type: 'integer', default: 1 } },
  { required: ['sku'], additionalProperties: false },
);
const schema = object({ email: { format: 'email' }, items: { type: 'array', items: item } }, { required: ['a/b'] });
const pointers = ({ json }) => json.errors.map((error) => error.pointer);

onEveryFramework(({ serve, validateInput, getQuery, getParams }) => {
  const post = async (options, body) => (await serve([validateInput(options)])).post(JSON.stringify(body));

  test('every fault is listed, and points at the field itself', async () => {
    const answer = await post({ schema }, { email: 'nope', items: [{ qty: '2', 'x~': 1 }] });
    expect(verdict(answer)).toEqual([422, 'validation_failed']);
    expect(answer.json.errors).toEqual([
      { pointer: '/a~1b', detail: 'is required' },
      { pointer: '/email', detail: 'must match format "email"' },
      { pointer: '/items/0/sku', detail: 'is required' },
      { pointer: '/items/0/x~0', detail: 'is not allowed' },
      { pointer: '/items/0/qty', detail: 'must be integer' },
    ]);
  });

  test('a body that passes is neither filled in nor stripped', async () => {
    const body = { 'a/b': '1', extra: true, items: [{ sku: 'x' }] };
    expect((await post({ schema }, body)).json.body).toEqual(body);
  });

  test('faults stop at a cap, even through references', async () => {
    const referring = {
      type: 'array',
      items: { $ref: '#/definitions/node' },
      definitions: { node: object({ next: { $ref: '#' } }, { required: ['a', 'b'] }) },
    };
    for (const each of [{ type: 'array', items: item }, referring]) {
      const { json } = await post({ schema: each }, Array(300_000).fill({}));
      expect(json.errors).toHaveLength(100);
      expect(json.detail).toContain('Only the first 100');
    }
  });

  test('$schema chooses the dialect', async () => {
    const tuple = [{ type: 'string' }];
    expect(
      pointers(await post({ schema: { $schema: 'http://json-schema.org/draft-07/schema#', items: tuple } }, [1])),
    ).toEqual(['/0']);
    const draft2019 = { $schema: 'https://json-schema.org/draft/2019-09/schema', unevaluatedProperties: false };
    expect(pointers(await post({ schema: draft2019 }, { a: 1 }))).toEqual(['/a']);
    const draft2020 = { $schema: 'https://json-schema.org/draft/2020-12/schema', prefixItems: tuple };
    expect(pointers(await post({ schema: draft2020 }, [1]))).toEqual(['/0']);
  });

  test('a schema with an $id serves several routes, and can refer to itself by it', async () => {
    const tree = object({ child: { $ref: 'https://example.com/tree' } }, { $id: 'https://example.com/tree' });
    validateInput({ schema: tree });
    expect(pointers(await post({ schema: tree }, { child: { child: 1 } }))).toEqual(['/child/child']);
  });

  test('inherited names are not fields, and uniqueItems compares by value', async () => {
    expect(pointers(await post({ schema: { required: ['constructor'] } }, {}))).toEqual(['/constructor']);
    const unique = { schema: { uniqueItems: true } };
    expect((await post(unique, [{ valueOf: 1 }, { valueOf: 2 }, 1, '1', [1], null, 'null'])).status).toBe(200);
    expect(
      (
        await post(unique, [
          { a: 1, b: [2] },
          { b: [2], a: 1 },
        ])
      ).status,
    ).toBe(422);
  });

  test('an absent body is refused only where the schema requires one', async () => {
    expect((await post({ schema }, undefined)).json.errors).toEqual([{ pointer: '', detail: 'is required' }]);
    expect((await post({ schema: z.object({}).optional() }, undefined)).status).toBe(200);
    expect((await (await serve([validateInput({ schema })])).get()).status).toBe(200);
  });

  test('a Standard Schema gives the same faults, and its output becomes the body', async () => {
    const order = z.strictObject({
      sku: z
        .string()
        .trim()
        .refine(async (sku) => sku !== 'gone', 'is sold out'),
      tags: z.array(z.string()),
    });
    expect(pointers(await post({ schema: order }, { tags: [1], x: 1, y: 1 }))).toEqual(['/sku', '/tags/0', '/x', '/y']);
    expect((await post({ schema: order }, { sku: 'gone', tags: [] })).json.errors).toEqual([
      { pointer: '/sku', detail: 'is sold out' },
    ]);
    expect((await post({ schema: order }, { sku: ' a ', tags: [] })).json.body).toEqual({ sku: 'a', tags: [] });
  });

  test("a schema that throws is the app's error", async () => {
    const app = await serve([validateInput({ schema: z.any().refine(() => Promise.reject(new Error('down'))) })]);
    expect((await app.post('1')).status).toBe(500);
  });

  test('query and params are coerced, and read through their accessors', async () => {
    const querySchema = object({
      limit: { type: 'integer', default: 20 },
      on: { type: 'boolean' },
      ids: { type: 'array', items: { type: 'integer' } },
    });
    const paramsSchema = object({ id: { type: 'integer' } });
    const read = ({ request }) => ({ ...getQuery(request), ...getParams(request), raw: request.params.id });
    const app = await serve([validateInput({ querySchema, paramsSchema })], read, { path: '/:id' });
    expect((await app.get('/7?on=true&ids=1&a[b]=c+d&__proto__=x')).json).toEqual({
      limit: 20,
      on: true,
      ids: [1],
      'a[b]': 'c d',
      id: 7,
      raw: '7',
    });
    expect((await app.get('/x?limit=many&ids=1&ids=0x10')).json.errors).toEqual([
      { in: 'params', pointer: '/id', detail: 'must be integer' },
      { in: 'query', pointer: '/limit', detail: 'must be integer' },
      { in: 'query', pointer: '/ids/1', detail: 'must be a decimal number' },
    ]);
    for (const path of ['/1234567890123456789', '/1?limit=+', '/1?limit=', '/1?limit=1&limit=2', '/1?limit=Infinity']) {
      expect((await app.get(path)).status, path).toBe(422);
    }
  });

  test('an accessor with no schema behind it, or another one, is a set-up error', async () => {
    const querySchema = z.object({ page: z.coerce.number() });
    const app = await serve([validateInput({ querySchema })], ({ request }) => {
      expect(() => getParams(request)).toThrow('paramsSchema');
      expect(() => getQuery(request, z.object({}))).toThrow('the same schema');
      return getQuery(request, querySchema);
    });
    expect((await app.get('/?page=2')).json).toEqual({ page: 2 });
  });

  test('ajv takes options, or an instance', async () => {
    const formats = { sku: /^[A-Z]+$/ };
    for (const ajv of [{ formats }, new Ajv({ formats })]) {
      const options = { ajv, schema: { type: 'string', format: 'sku' } };
      expect([(await post(options, 'AB')).status, (await post(options, 'ab')).status]).toEqual([200, 422]);
    }
  });

  test('a schema that would check less than it says is refused at set-up', () => {
    expect(() => validateInput({ schema: { requierd: ['a'] } })).toThrow(/schema is not a valid JSON Schema.*requierd/);
    expect(() => validateInput({ schema: { $async: true, type: 'object' } })).toThrow('$async');
    expect(() => validateInput({ schema: { $schema: 'http://json-schema.org/draft-04/schema#' } })).toThrow('draft 7');
    expect(() => validateInput({ schema, validateJson: false })).toThrow('validateJson');
    expect(() => validateInput({ maxBodyBytes: '1mb' })).toThrow('maxBodyBytes must be a whole number');
  });

  test('a query is never changed on its way through a schema', async () => {
    const querySchema = object({
      id: {
        anyOf: [
          { type: 'integer', maximum: 100 },
          { type: 'string', maxLength: 19 },
        ],
      },
    });
    const app = await serve([validateInput({ querySchema })], ({ request }) => getQuery(request));
    for (const id of ['00501', '1234567890123456789']) expect((await app.get(`/?id=${id}`)).json).toEqual({ id });
    expect((await app.get(`/?id=${'0'.repeat(20)}501`)).status).toBe(422);
    expect(verdict(await app.get('/?id=caf%E9'))).toEqual([400, 'invalid_encoding']);
  });

  test('a query is coerced for a Standard Schema too', async () => {
    const querySchema = z.object({
      n: z.number(),
      on: z.boolean().optional(),
      ids: z.array(z.int()),
      at: z.coerce.date().optional(),
      s: z.string(),
    });
    const app = await serve([validateInput({ querySchema })], ({ request }) => getQuery(request));
    expect((await app.get('/?n=1.5&on=false&ids=2&s=007')).json).toEqual({ n: 1.5, on: false, ids: [2], s: '007' });
    expect(pointers(await app.get('/?n=0x1&ids=2&s='))).toEqual(['/n']);
  });

  test('valid schemas are taken, and a misspelt keyword is named with its place', async () => {
    const annotated = { 'x-team.owner': 'a', discriminator: { propertyName: 'kind' }, if: { type: 'string' } };
    expect((await post({ schema: object({ requierd: annotated }) }, {})).status).toBe(200);
    expect(() => validateInput({ schema: object({ maxLenght: {}, a: { items: { maxLenght: 1 } } }) })).toThrow(
      'unknown keyword "maxLenght" at #/properties/a/items/maxLenght',
    );
    expect(() => validateInput({ schema: { type: 'string', format: 'emial' } })).toThrow('emial');
    for (const [format, good, bad] of [
      ['iri', 'https://例え.jp/道', '/道'],
      ['iri-reference', '/道', '\\\\道'],
      ['idn-hostname', 'münchen.de', 'münchen.de/x'],
      ['idn-email', '太郎@例え.jp', '太郎'],
    ])
      expect([
        (await post({ schema: { format } }, good)).status,
        (await post({ schema: { format } }, bad)).status,
      ]).toEqual([200, 422]);
  });

  test('a price is a multiple of a cent', async () => {
    const prices = { schema: { items: { multipleOf: 0.01 } } };
    expect((await post(prices, [19.99, 0.07, 123456789.12, 0])).status).toBe(200);
    expect((await post(prices, [19.991])).json.errors).toEqual([
      { pointer: '/0', detail: 'must be a multiple of 0.01' },
    ]);
  });
});
