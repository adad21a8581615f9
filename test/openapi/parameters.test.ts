import { expect, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { verdict } from '../support/http.js';
import { apiOf, object, outcome } from '../support/openapi.js';

const integer = { type: 'integer' };
const KINDS = [
  [{ type: 'string' }, 'blue'],
  [{ type: 'array', items: { type: 'string' } }, ['blue', 'black']],
  [object({ R: integer, G: integer }), { R: 100, G: 200 }],
];

/** A location, a style and `explode`, and how each of the kinds above is then written. */
const TABLE = [
  ['path', 'simple', false, 'blue', 'blue,black', 'R,100,G,200'],
  ['path', 'simple', true, 'blue', 'blue,black', 'R=100,G=200'],
  ['path', 'label', false, '.blue', '.blue,black', '.R,100,G,200'],
  ['path', 'label', true, '.blue', '.blue.black', '.R=100.G=200'],
  ['path', 'matrix', false, ';color=blue', ';color=blue,black', ';color=R,100,G,200'],
  ['path', 'matrix', true, ';color=blue', ';color=blue;color=black', ';R=100;G=200'],
  ['query', 'form', false, 'color=blue', 'color=blue,black', 'color=R,100,G,200'],
  ['query', 'form', true, 'color=blue', 'color=blue&color=black', 'R=100&G=200'],
  ['query', 'spaceDelimited', false, undefined, 'color=blue%20black', 'color=R%20100%20G+200'],
  ['query', 'pipeDelimited', false, undefined, 'color=blue|black', 'color=R%7C100%7CG%7C200'],
  ['query', 'deepObject', true, undefined, 'color[]=blue&color[]=black', 'color[R]=100&color%5BG%5D=200'],
  ['header', 'simple', false, 'blue', 'blue, black', 'R,100,G,200'],
  ['header', 'simple', true, 'blue', 'blue,black', 'R=100,G=200'],
  ['cookie', 'form', false, 'color=blue', 'color=blue,black', 'color=R,100,G,200'],
  ['cookie', 'form', true, 'color=blue', 'color=blue&color=black', 'R=100&G=200'],
  ['cookie', 'cookie', true, 'color=blue', 'color=blue; color=black', 'R=100; G=200'],
];
const PARTS = { path: 'params', query: 'query', header: 'headers', cookie: 'cookies' };

onEveryFramework(({ serve, validateOpenApi, getOperation, getQuery }) => {
  async function appWith(parameters, options, openapi = '3.2.0') {
    const path = parameters.some((each) => each.in === 'path') ? '/x/{color}' : '/x';
    const api = await apiOf({ [path]: { get: { parameters } } }, { openapi });
    return serve([validateOpenApi(api, options)], ({ request }) => ({
      ...getOperation(request),
      same: getQuery(request),
    }));
  }

  test.each(TABLE)('%s, %s, explode %s', async (location, style, explode, ...texts) => {
    for (const [index, [schema, value]] of KINDS.entries()) {
      const text = texts[index];
      if (text === undefined) continue;
      const app = await appWith([{ name: 'color', in: location, style, explode, required: true, schema }]);
      const url = { path: `/x/${text}`, query: `/x?${text}` }[location] ?? '/x';
      const { json } = await app.get(
        url,
        { header: { color: text }, cookie: { cookie: `other=1; ${text}` } }[location],
      );
      expect(json[PARTS[location]], text).toEqual({ color: value });
    }
  });

  test('faults say where they are, defaults are filled in, and what is not described is left out', async () => {
    const app = await appWith([
      { name: 'color', in: 'path', required: true, schema: integer },
      { name: 'limit', in: 'query', schema: { ...integer, default: 20 } },
      { name: 'X-Shop', in: 'header', required: true, schema: integer },
      { name: 'Accept', in: 'header', required: true, schema: integer },
      { name: 'seen', in: 'cookie', schema: { type: 'boolean' } },
    ]);
    expect((await app.get('/x/7?other=1', { 'x-shop': '3' })).json).toEqual({
      id: 'GET /x/{color}',
      method: 'GET',
      path: '/x/{color}',
      params: { color: 7 },
      query: { limit: 20 },
      same: { limit: 20 },
      headers: { 'x-shop': 3 },
      cookies: {},
    });
    expect(outcome(await app.get('/x/a?limit=1&limit=2', { cookie: 'seen=maybe' }))).toEqual([
      'params/color',
      'query/limit',
      'headers/x-shop',
      'cookies/seen',
    ]);
    expect(outcome(await app.get('/x/7?limit[x]=1', { 'x-shop': '3' }))).toEqual(['query/limit']);
  });

  test('an escaped delimiter is data, unless no item could hold it', async () => {
    const list = (name, type) => ({ name, in: 'query', explode: false, schema: { type: 'array', items: { type } } });
    const app = await appWith([list('a', 'string'), list('n', 'integer'), list('none', 'string')]);
    expect((await app.get('/x?a=x%2Cy,z&n=1%2C2&none=')).json.query).toEqual({ a: ['x,y', 'z'], n: [1, 2], none: [] });
  });

  test('a value that is not in its style is refused, and older documents may have dots in a label', async () => {
    const parameter = (style, schema) => [{ name: 'color', in: 'path', required: true, style, schema }];
    for (const [style, kind, text] of [
      ['label', 0, 'blue'],
      ['matrix', 0, ';colour=blue'],
      ['simple', 2, 'R,100,G'],
    ])
      expect(outcome(await (await appWith(parameter(style, KINDS[kind][0]))).get(`/x/${text}`))).toEqual([
        'params/color',
      ]);
    const old = await appWith(parameter('label', KINDS[1][0]), {}, '3.0.3');
    expect((await old.get('/x/.blue.black')).json.params.color).toEqual(['blue', 'black']);
  });

  test('a parameter with JSON content is parsed and never coerced', async () => {
    const content = { 'application/json': { schema: object({ n: integer }) } };
    const app = await appWith([{ name: 'f', in: 'query', content }]);
    const get = (text) => app.get(`/x?f=${encodeURIComponent(text)}`);
    expect((await get('{"n":1}')).json.query).toEqual({ f: { n: 1 } });
    expect([outcome(await get('{"n":"1"}')), outcome(await get('{'))]).toEqual([['query/f/n'], ['query/f']]);
  });

  test('the whole query can be one parameter, and an open object takes the names that are left', async () => {
    const content = { 'application/x-www-form-urlencoded': { schema: object({ n: integer }) } };
    expect((await (await appWith([{ name: 'all', in: 'querystring', content }])).get('/x?n=1')).json.query).toEqual({
      all: { n: 1 },
    });
    const app = await appWith([
      { name: 'rest', in: 'query', schema: { type: 'object', additionalProperties: integer } },
      { name: 'q', in: 'query', schema: { type: 'string' } },
    ]);
    expect((await app.get('/x?a=1&q=2')).json.query).toEqual({ rest: { a: 1 }, q: '2' });
    expect(verdict(await app.get('/x?q=%E9'))).toEqual([400, 'invalid_encoding']);
  });

  test('no id is rounded', async () => {
    const parameters = [{ name: 'color', in: 'path', required: true, schema: { ...integer, format: 'int64' } }];
    const id = '1234567890123456789';
    expect(outcome(await (await appWith(parameters)).get(`/x/${id}`))).toEqual(['params/color']);
    expect((await (await appWith(parameters, { unsafeIntegers: 'string' })).get(`/x/${id}`)).json.params).toEqual({
      color: id,
    });
  });

  test('odd brackets on a deep object are refused', async () => {
    const app = await appWith([
      { name: 'f', in: 'query', style: 'deepObject', schema: object({ s: { enum: ['a'] } }) },
    ]);
    for (const query of ['[f][s]=z', 'f[s]x=z']) expect(outcome(await app.get(`/x?${query}`))).toEqual(['query/f']);
  });
});
