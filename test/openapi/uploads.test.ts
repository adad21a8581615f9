import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import multer from 'multer';
import { expect, onTestFinished, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { apiOf, object, outcome } from '../support/openapi.js';

const [integer, string, binary] = [{ type: 'integer' }, { type: 'string' }, { type: 'string', format: 'binary' }];
const json = (value) => new Blob([JSON.stringify(value)], { type: 'application/json' });
const file = new Blob(['abc']);

onEveryFramework(({ serve, validateOpenApi, native, step, isKoa }) => {
  async function uploader(schema, parser, options) {
    const api = await apiOf({ '/': { post: { requestBody: { content: { 'multipart/form-data': { schema } } } } } });
    const guard = validateOpenApi(api, options);
    // This moves multer's results to where @koa/multer puts them.
    const move = step(({ request, req }) => {
      for (const key of isKoa ? ['body', 'file', 'files'] : [])
        [request.request[key], req[key]] = [req[key], undefined];
    });
    const app = await serve([guard, native(parser), move, guard, guard]);
    return async (...parts) => {
      const body = new FormData();
      for (const [name, value] of parts) body.append(name, value);
      const answer = await fetch(app.url, { method: 'POST', body });
      const json = await answer.json();
      return answer.ok ? json.body : outcome({ status: answer.status, json });
    };
  }

  test.each(['memory', 'disk'])('a JSON part that is sent as a Blob is read from %s and checked', async (storage) => {
    const dest = mkdtempSync(join(tmpdir(), 'uploads-'));
    onTestFinished(() => rmSync(dest, { recursive: true }));
    const meta = object({ n: integer });
    const properties = {
      meta,
      rows: { type: 'array', items: meta },
      ids: { type: 'array', items: integer },
      file: binary,
      loose: string,
    };
    const upload = await uploader(
      object(properties, { required: ['meta'] }),
      multer(storage === 'disk' ? { dest } : {}).any(),
    );
    const good = ['meta', json({ n: 1 })];
    expect(
      await upload(good, ['rows', json({ n: 2 })], ['ids', json([3])], ['file', json({})], ['loose', json({})]),
    ).toEqual({
      meta: { n: 1 },
      rows: [{ n: 2 }],
      ids: [3],
    });
    expect(await upload(good, ['rows', json({ n: 2 })], ['rows', json({ n: 'x' })])).toEqual(['body/rows/1/n']);
    expect(await upload(['meta', new Blob(['{"n":"x"}'])])).toEqual(['body/meta/n']);
    expect([await upload(['meta', file]), await upload(good, good)]).toEqual([['body/meta'], ['body/meta']]);
  });

  test('missingFiles demands the required files, however multer holds them', async () => {
    const schema = { allOf: [object({ photo: binary, extra: binary, n: integer }), { required: ['photo'] }] };
    for (const parser of [multer().any(), multer().single('photo'), multer().fields([{ name: 'photo' }])]) {
      const upload = await uploader(schema, parser, { missingFiles: 'reject' });
      expect(await upload(['photo', file])).toEqual({});
      expect([await upload(['n', 'x']), await upload(['photo', 'text'])]).toEqual([
        ['body/n', 'body/photo'],
        ['body/photo'],
      ]);
    }
    expect(await (await uploader(schema, multer().any()))(['n', '1'])).toEqual({ n: 1 });
  });

  test('missingFiles knows lists of files, and alternatives to a file', async () => {
    const only = (name, schema) => object({ [name]: schema }, { required: [name] });
    const schema = { oneOf: [only('images', { type: 'array', items: binary }), only('url', string)] };
    const upload = await uploader(schema, multer().any(), { missingFiles: 'reject' });
    expect([await upload(['images[]', file]), await upload(['url', 'a']), await upload(['other', 'a'])]).toEqual([
      {},
      { url: 'a' },
      ['body/images'],
    ]);
    const either = await uploader(only('image', { anyOf: [binary, string] }), multer().any(), {
      missingFiles: 'reject',
    });
    expect([await either(['image', 'a']), await either(['other', 'a'])]).toEqual([{ image: 'a' }, ['body/image']]);
  });
});
