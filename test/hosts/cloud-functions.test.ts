import { gzipSync } from 'node:zlib';
import { http } from '@google-cloud/functions-framework';
import { getTestServer } from '@google-cloud/functions-framework/testing';
import { expect, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { listen, verdict } from '../support/http.js';
import { uniqueName } from '../support/needs.js';

// The Functions Framework, on which Firebase runs too, reads the body before the app sees the request.
onEveryFramework(({ build, handler, validateInput, getRawBody }) => {
  function deploy(options, handle = ({ body }) => ({ body })) {
    const name = uniqueName();
    http(name, build([validateInput(options), handler(handle)]).listener);
    return listen(getTestServer(name).listeners('request')[0]);
  }

  test('a body that the host has read is checked like any other', async () => {
    const app = await deploy({ schema: { type: 'object', required: ['sku'] }, maxBodyBytes: 100 });
    expect((await app.post('{"sku":"tea"}')).json).toEqual({ body: { sku: 'tea' } });
    expect((await app.post(['{"sku":', '9007199254740992}'])).json).toEqual({ body: { sku: 2 ** 53 } });
    expect(verdict(await app.post('{}'))).toEqual([422, 'validation_failed']);
    expect(verdict(await app.post('{"sku":1234567890123456789}'))).toEqual([400, 'unsafe_number']);
    expect(verdict(await app.post(Buffer.from('{"sku":"\xff"}', 'latin1')))).toEqual([400, 'invalid_encoding']);
    expect(verdict(await app.post(['{"sku":1', ' '.repeat(100), '}']))).toEqual([413, 'body_too_large']);
    expect((await app.get()).json).toEqual({});
  });

  test("keepRawBody and parse get the host's bytes", async () => {
    const app = await deploy({ keepRawBody: true, parse: (text) => text.length }, ({ request, body }) => ({
      body,
      raw: getRawBody(request).toString(),
    }));
    const expected = { body: 10, raw: '{ "a": 1 }' };
    expect((await app.post('{ "a": 1 }')).json).toEqual(expected);
    expect((await app.post(gzipSync('{ "a": 1 }'), { 'content-encoding': 'gzip' })).json).toEqual(expected);
  });
});
