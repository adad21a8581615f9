import { expect, test } from 'vitest';
import { z } from 'zod';
import { onEveryFramework } from '../support/frameworks.js';
import { verdict } from '../support/http.js';
import { apiOf, jsonBody, object, outcome, ref } from '../support/openapi.js';

const integer = { type: 'integer' };
const parameters = [
  { name: 'id', in: 'path', required: true, schema: integer },
  { name: 'page', in: 'query', schema: integer },
];
const schemas = { Order: object({ id: { readOnly: true }, qty: ref('Count') }, { required: ['id'] }), Count: integer };
const api = await apiOf(
  { '/{id}': { post: { parameters, requestBody: jsonBody(ref('Order')) } } },
  { components: { schemas } },
);

onEveryFramework(({ serve, validateOpenApi, getBody, getQuery, getParams }) => {
  async function post(read, body, path = '/1') {
    const app = await serve([validateOpenApi(api)], ({ request }) => read(request), { problems: true });
    return app.post(JSON.stringify(body), {}, path);
  }

  test("a schema gives a value of that schema's type", async () => {
    const read = (request) => [
      getBody(request, z.object({ qty: z.int(), note: z.string().default('none') })),
      getBody(request, api.document.components.schemas.Order),
      getQuery(request, z.object({ page: z.int() })),
      getParams(request, object({ id: { ...integer, example: 1 } })),
    ];
    expect((await post(read, { qty: 2 }, '/1?page=3')).json).toEqual([
      { qty: 2, note: 'none' },
      { qty: 2 },
      { page: 3 },
      { id: 1 },
    ]);
  });

  test('what the document allows and the schema does not is a 422', async () => {
    expect(outcome(await post((request) => getBody(request, z.object({ qty: z.int() })), {}))).toEqual(['body/qty']);
    expect(outcome(await post((request) => getQuery(request, object({}, { required: ['page'] })), {}))).toEqual([
      'query/page',
    ]);
  });

  test('an asynchronous schema is a set-up error', async () => {
    const schema = z.object({}).refine(async () => true);
    expect(verdict(await post((request) => getBody(request, schema), {}))[0]).toBe(500);
  });
});
