import { expect, test } from 'vitest';
import { z } from 'zod';
import { onEveryFramework } from '../support/frameworks.js';
import { object, outcome } from '../support/openapi.js';

onEveryFramework(({ serve, validateInput, getHeaders }) => {
  const list = { type: 'array', items: { type: 'integer' } };
  test.each([
    [
      'JSON Schema',
      object(
        { 'X-Version': { type: 'integer' }, 'x-ids': list },
        { required: ['X-Version'], additionalProperties: false },
      ),
    ],
    ['zod', z.strictObject({ 'X-Version': z.number(), 'x-ids': z.array(z.number()).optional() })],
  ])('a headersSchema in %s checks and coerces the headers that it names', async (_name, headersSchema) => {
    const app = await serve([validateInput({ headersSchema })], ({ request }) => getHeaders(request, headersSchema));
    expect((await app.get('/', { 'x-version': '2', 'x-ids': ['1', '2'], other: 'a' })).json).toEqual({
      'X-Version': 2,
      'x-ids': [1, 2],
    });
    expect([outcome(await app.get()), outcome(await app.get('/', { 'x-version': 'a' }))]).toEqual(
      Array(2).fill(['headers/X-Version']),
    );
  });
});
