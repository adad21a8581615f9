import OpenAI from 'openai';
import { expect, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { apiOf, object, outcome } from '../support/openapi.js';

const [integer, string] = [{ type: 'integer' }, { type: 'string' }];
const listOf = (items, more) => ({ type: 'array', items, ...more });
const query = (name, schema, more) => ({ name, in: 'query', schema, ...more });
const FORM = 'application/x-www-form-urlencoded';

onEveryFramework(({ serve, validateOpenApi, getOperation }) => {
  const appWith = async (...parameters) =>
    serve(
      [validateOpenApi(await apiOf({ '/': { get: { parameters } } }))],
      ({ request }) => getOperation(request).query,
    );
  const reader = (app) => async (text) => {
    const answer = await app.get(`/?${text}`);
    return answer.status === 200 ? answer.json : outcome(answer);
  };

  test('a required parameter with allowEmptyValue may be empty, but not absent', async () => {
    const more = { required: true, allowEmptyValue: true };
    const ids = query('ids', listOf(integer, { minItems: 1 }), { ...more, explode: false });
    const read = reader(await appWith(query('q', string, more), query('n', integer, more), ids));
    expect([await read('q=&n=&ids='), await read('q&n=1&ids=2')]).toEqual([{ q: '' }, { q: '', n: 1, ids: [2] }]);
    expect(await read('n=x&ids=')).toEqual(['query/q', 'query/n']);
  });

  test("where no style is named, the brackets of OpenAI's SDK are read and checked", async () => {
    const app = await appWith(query('include', listOf({ enum: ['a', 'b'] })), query('at', object({ gt: integer })));
    const client = new OpenAI({ apiKey: 'none', baseURL: app.url, maxRetries: 0 });
    for (const sent of [{ include: ['a', 'b'], at: { gt: 1 } }, { include: ['a'] }])
      expect(await client.get('/', { query: sent })).toEqual(sent);
    const read = reader(app);
    expect(await read('include[0]=b&include[1]=a')).toEqual({ include: ['b', 'a'] });
    expect(await read('include=z&include[]=a&at[gt]=x')).toEqual(['query/include/0', 'query/at/gt']);
    for (const text of ['include[x]=a', 'include[]=a&[include]=z', 'include[]x=a'])
      expect(new Set(await read(text))).toEqual(new Set(['query/include']));
    expect(await read('at[gt]=1&gt=x')).toEqual(['query/at']);
    const strict = reader(await appWith(query('ids', listOf(integer), { style: 'form' })));
    expect(await strict('ids[]=1')).toEqual(['query/ids']);
  });

  test('the commas that URLSearchParams escapes part the items, where the value is not valid whole', async () => {
    const joined = (name, schema) => query(name, schema, { explode: false });
    const read = reader(
      await appWith(
        joined('sort', listOf({ enum: ['a', 'b', 'c,d'] })),
        joined('rgb', object({ R: integer })),
        joined('free', listOf(string)),
      ),
    );
    const sent = new URLSearchParams({ sort: 'a,b', rgb: 'R,1', free: 'x,y' });
    expect(await read(sent)).toEqual({ sort: ['a', 'b'], rgb: { R: 1 }, free: ['x,y'] });
    expect([await read('sort=c%2Cd'), await read('sort=a%2Cz')]).toEqual([{ sort: ['c,d'] }, ['query/sort/1']]);
  });

  test('an empty text that the schema allows beside a list stays a text', async () => {
    const read = reader(await appWith(query('rates', { anyOf: [listOf(string), { enum: [''] }] })));
    expect([await read('rates='), await read('rates=a')]).toEqual([{ rates: '' }, { rates: ['a'] }]);
  });

  test('a required form may have no fields, and a joined list may be repeated', async () => {
    const post = async (required, body, type = FORM) => {
      const form = { schema: object({ ids: listOf(integer) }, { required }), encoding: { ids: { explode: false } } };
      const api = await apiOf({ '/': { post: { requestBody: { required: true, content: { [FORM]: form } } } } });
      const answer = await (await serve([validateOpenApi(api)])).post(body, { 'content-type': type });
      return answer.status === 200 ? answer.json.body : outcome(answer);
    };
    expect([await post([], ''), await post(['ids'], ''), await post([], '', 'text/plain')]).toEqual([
      {},
      ['body/ids'],
      ['body'],
    ]);
    expect(await post([], 'ids=1%2C2&ids=3')).toEqual({ ids: [1, 2, 3] });
  });
});
