import { expect, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { apiOf, object, outcome } from '../support/openapi.js';

const needing = (name) => ({ schema: object({}, { required: [name] }) });
const versions = { 'application/json; version=1': needing('one'), 'application/json;Version="2"': needing('two') };

onEveryFramework(({ serve, validateOpenApi }) => {
  async function poster(content) {
    const app = await serve([validateOpenApi(await apiOf({ '/': { post: { requestBody: { content } } } }))]);
    return (parameters) => app.post('{}', { 'content-type': `application/json${parameters}` });
  }

  test("a type's parameters choose its schema, and a version that is not described is refused", async () => {
    const post = await poster(versions);
    expect(outcome(await post('; charset=utf-8; VERSION=2'))).toEqual(['body/two']);
    expect([outcome(await post(';version="1"')), outcome(await post(''))]).toEqual([['body/one'], ['body/one']]);
    const { status, headers } = await post('; version=3');
    expect([status, headers.accept]).toEqual([415, Object.keys(versions).join(', ')]);
    expect(outcome(await post('; version=1; version=2'))).toBe(415);
  });

  test('an entry with no parameters takes what the others leave, wherever it stands', async () => {
    const plain = { 'application/json': needing('plain') };
    for (const content of [
      { ...plain, ...versions },
      { ...versions, ...plain },
    ]) {
      const post = await poster(content);
      const answers = await Promise.all(['', '; version=2', '; version=3'].map(post));
      expect(answers.flatMap(outcome)).toEqual(['body/plain', 'body/two', 'body/plain']);
    }
  });

  test('an answer is judged by its own version', async () => {
    const api = await apiOf({ '/': { get: { responses: { 200: { content: versions } } } } });
    const app = await serve([validateOpenApi(api, { responses: 'reject', onError() {} })], ({ request, res }) => {
      request.respond = false;
      res.writeHead(200, { 'content-type': 'application/json; version=2' }).end('{"two":2}');
      return new Promise(() => {});
    });
    expect((await app.get()).json).toEqual({ two: 2 });
  });
});
