import * as v from 'valibot';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { onEveryFramework } from '../support/frameworks.js';
import { verdict } from '../support/http.js';

const object = (properties, more) => ({ type: 'object', properties, ...more });
const [integer, string] = [{ type: 'integer' }, { type: 'string' }];
const list = (items) => ({ type: 'array', items });

onEveryFramework(({ serve, validateInput, getQuery, getParams }) => {
  /** Gives a function from a query to what the handler saw, or to the refusal's faults or code. */
  async function reader(querySchema, options) {
    const app = await serve([validateInput({ querySchema, ...options })], ({ request }) => getQuery(request));
    return async (query) => {
      const { status, json } = await app.get(`/?${query}`);
      return status === 200 ? json : (json.errors?.map(({ pointer }) => pointer).at(0) ?? json.code);
    };
  }

  test('a union is read by the branch that accepts the text', async () => {
    for (const [schema, text, value] of [
      [{ oneOf: [integer, { const: 'all' }] }, '10', 10],
      [{ oneOf: [integer, { const: 'all' }] }, 'all', 'all'],
      [{ enum: [10, 50] }, '10', 10],
      [{ enum: ['10', 50] }, '10', '10'],
      [{ oneOf: [string, list(string)] }, 'a', 'a'],
      [{ oneOf: [list(integer), { type: 'boolean' }] }, '1', [1]],
      [{ type: ['integer', 'null'] }, '', null],
      [{ type: ['integer', 'string'] }, '7', '7'],
      [{ allOf: [{ minimum: 3 }, { $ref: '#/definitions/n' }] }, '4', 4],
    ]) {
      const read = await reader(object({ n: schema }, { definitions: { n: integer } }));
      expect(await read(`n=${text}`), JSON.stringify(schema)).toEqual({ n: value });
    }
    const paramsSchema = object({ id: { oneOf: [integer, string] } });
    const app = await serve([validateInput({ paramsSchema })], ({ request }) => getParams(request), { path: '/:id' });
    expect([(await app.get('/42')).json, (await app.get('/me')).json]).toEqual([{ id: 42 }, { id: 'me' }]);
  });

  test("so is a Standard Schema's", async () => {
    const read = await reader(
      z.object({ n: z.number().nullable(), m: z.union([z.int().max(9), z.string()]), k: z.literal([1, 2]).default(1) }),
    );
    expect(await read('n=5&m=5')).toEqual({ n: 5, m: 5, k: 1 });
    expect(await read('n=null&m=50&k=2')).toEqual({ n: null, m: '50', k: 2 });
  });

  test('references by $id and anchor are followed, and a default comes from the branch that was chosen', async () => {
    const schemas = [{ $id: 'https://example.com/paging', definitions: { size: { ...integer, default: 20 } } }];
    const read = await reader(
      {
        $schema: 'https://json-schema.org/draft/2020-12/schema',
        $defs: { flag: { $anchor: 'flag', type: 'boolean' } },
        properties: { size: { $ref: 'https://example.com/paging#/definitions/size' }, on: { $ref: '#flag' } },
        oneOf: [
          object({ by: { const: 'id' }, from: { ...integer, default: 0 } }),
          object({ by: { const: 'name' }, from: { ...string, default: 'a' } }),
        ],
      },
      { ajv: { schemas } },
    );
    expect(await read('by=id&on=true')).toEqual({ by: 'id', on: true, from: 0, size: 20 });
    expect(await read('by=name&from=5&size=1')).toEqual({ by: 'name', from: '5', size: 1 });
  });

  test('in a flat query, brackets on a name that the schema knows are refused', async () => {
    const status = ['paid', 'open'];
    for (const schema of [
      object({ status: { enum: status }, 'page[size]': string }),
      z.object({ status: z.enum(status).optional(), 'page[size]': z.string().optional() }),
      v.object({ status: v.optional(v.picklist(status)), 'page[size]': v.optional(v.string()) }),
    ]) {
      const read = await reader(schema);
      for (const name of ['status[x]', 'status[]', 'status%5B0%5D', '[status]', 'status[x][y]'])
        expect(await read(`${name}=y`), name).toBe('/status');
      expect(await read('status=paid&page[size]=1')).toEqual({ status: 'paid', 'page[size]': '1' });
    }
  });

  test('an extended query has objects and lists', async () => {
    const read = await reader(
      object({
        filter: object({ status: { enum: ['paid'] }, min: integer }),
        tags: list(string),
        ids: list(integer),
        rows: list(object({ n: integer, s: string })),
        stock: { type: 'object', additionalProperties: integer },
        q: string,
      }),
      { queryFormat: 'extended' },
    );
    expect(await read('filter[status]=paid&filter%5Bmin%5D=3&q=a,b')).toEqual({
      filter: { status: 'paid', min: 3 },
      q: 'a,b',
    });
    expect(await read('tags[]=a,b&ids=1,2&ids=3')).toEqual({ tags: ['a,b'], ids: [1, 2, 3] });
    expect(await read('tags=a,b&ids=')).toEqual({ tags: ['a', 'b'], ids: [] });
    expect(await read('rows[5][n]=2&rows[0][n]=1&stock[50123]=4')).toEqual({
      rows: [{ n: 1 }, { n: 2 }],
      stock: { 50123: 4 },
    });
    expect(await read('rows[][n]=1&rows[][s]=a&rows[][n]=2')).toEqual({ rows: [{ n: 1, s: 'a' }, { n: 2 }] });
    expect(await read('constructor[prototype][x]=1&a[b=1')).toEqual({
      constructor: { prototype: { x: '1' } },
      'a[b': '1',
    });
    for (const [query, refusal] of [
      ['filter[status]=bogus', '/filter/status'],
      ['q[]=a', '/q'],
      ['q[x]=a', '/q'],
      ['ids=1,x', '/ids/1'],
      ['q=a&q[x]=b', 'invalid_form'],
      ['ids[0]=1&ids[]=2', 'invalid_form'],
      ['ids[1000]=1', 'invalid_form'],
      [Array(1001).fill('a=1').join('&'), 'invalid_form'],
      [`a${'[a]'.repeat(33)}=1`, 'nesting_too_deep'],
      ['a[__proto__][x]=1', 'forbidden_key'],
      ['__proto__=1', 'forbidden_key'],
    ])
      expect(await read(query), query).toBe(refusal);
  });

  test('a 64-bit id in a query is exact, or refused', async () => {
    const schema = object({ id: { ...integer, maximum: 2 ** 60 } });
    const read = await reader(schema, { unsafeIntegers: 'string' });
    expect([await read(`id=${2n ** 60n}`), await read('id=7'), await read(`id=${2n ** 60n + 1n}`)]).toEqual([
      { id: `${2n ** 60n}` },
      { id: 7 },
      '/id',
    ]);
    const answer = await (await serve([validateInput({ querySchema: schema })])).get(`/?id=${2n ** 60n - 1n}`);
    expect([...verdict(answer), answer.json.errors[0].detail]).toEqual([
      422,
      'validation_failed',
      'is too large to read exactly',
    ]);
  });

  test('an extended query refuses odd brackets on a known name, and checks a property that has brackets in its name', async () => {
    const read = await reader(
      object(
        { s: { enum: ['a'] }, 'page[size]': { ...integer, maximum: 10 }, 'tags[]': list(integer) },
        { additionalProperties: false },
      ),
      { queryFormat: 'extended' },
    );
    expect([await read('[s]=z'), await read('s[x]y=z'), await read('page[size]=99')]).toEqual([
      '/s',
      '/s',
      '/page[size]',
    ]);
    expect(await read('page[size]=9&tags[]=1')).toEqual({ 'page[size]': 9, 'tags[]': [1] });
  });

  test('contains says how to read items, and a default that is not valid is left out', async () => {
    const read = await reader(
      object({ t: { type: 'array', contains: { ...integer, minimum: 3 } }, n: { ...integer, default: null } }),
    );
    expect(await read('t=5&t=1')).toEqual({ t: [5, 1] });
  });
});
