import { Readable } from 'node:stream';
import PackageForm from 'form-data';
import { FormData as UndiciForm } from 'undici';
import { expect, test } from 'vitest';
import { failure, origin } from '../support/origin.js';

async function sent(options, defaults, ...answers) {
  const server = await origin(...answers);
  await server.client(defaults).put('/', options);
  return server.seen.at(-1);
}

async function fieldsOf({ bytes, headers }) {
  const form = await new Response(bytes, { headers: { 'content-type': headers['content-type'] } }).formData();
  return [form.get('name'), form.get('file').name, await form.get('file').text()];
}

function filled(form, file) {
  form.append('name', 'Zoë');
  form.append('file', file, 'a.txt');
  return form;
}

test.each([
  ["Node's", () => filled(new FormData(), new Blob(['text']))],
  ["undici's", () => filled(new UndiciForm(), new Blob(['text']))],
  ["form-data's", () => filled(new PackageForm(), Buffer.from('text'))],
  ["form-data's, with a stream", () => filled(new PackageForm(), Readable.from([Buffer.from('text')]))],
])('%s form is sent as multipart, as form, as body and through fetch', async (_, make) => {
  const server = await origin();
  const api = server.client({ headers: { 'content-type': 'application/json' } });
  await api.post('/', { form: make() });
  await api.post('/', { body: make() });
  await api.fetch('/', { method: 'POST', body: make() });
  expect(await Promise.all(server.seen.map(fieldsOf))).toEqual(Array(3).fill(['Zoë', 'a.txt', 'text']));
});

test.each([
  [
    new Map([
      ['status', 'old'],
      ['ids', [1, 2]],
    ]),
    'status=old&ids=1&ids=2',
  ],
  [{ ids: new Set([1n, 2n]) }, 'ids=1&ids=2'],
  [{ filter: { status: 'old', tags: ['a', 'b'], none: null } }, 'filter[status]=old&filter[tags]=a&filter[tags]=b'],
  [{ items: [{ sku: 'a' }, { sku: 'b' }] }, 'items[0][sku]=a&items[1][sku]=b'],
  [
    new (class Filter {
      status = 'old';
    })(),
    'status=old',
  ],
])('the query and the form %o are sent as %s', async (fields, text) => {
  const { url, body } = await sent({ query: fields, form: fields });
  expect([url, body].map(decodeURIComponent)).toEqual([`/?${text}`, text]);
});

test('headers keep every value, and a Date is an HTTP date', async () => {
  const headers = [
    ['X-Tag', 'a'],
    ['x-tag', 'b'],
    ['If-Unmodified-Since', new Date(0)],
    ['Link', new URL('http://a.example')],
  ];
  expect((await sent({ headers }, { headers: { 'x-tag': 'default' } })).headers).toMatchObject({
    'x-tag': 'a, b',
    'if-unmodified-since': 'Thu, 01 Jan 1970 00:00:00 GMT',
    link: 'http://a.example/',
  });
});

test.each([
  ['application/json', { form: { a: 1 } }, 'application/x-www-form-urlencoded'],
  ['application/json', { body: new Blob(['a'], { type: 'text/csv' }) }, 'text/csv'],
  ['application/json', { body: '{}' }, 'application/json'],
  ['application/x-www-form-urlencoded', { json: {} }, 'application/json'],
  ['application/vnd.api+json', { json: {} }, 'application/vnd.api+json'],
  ['text/plain', { json: {}, headers: { 'Content-Type': 'text/plain' } }, 'text/plain'],
])('under a default type of %s, %o is sent as %s', async (type, options, expected) => {
  expect((await sent(options, { headers: { 'Content-Type': type } })).headers['content-type']).toBe(expected);
});

test('a bigint is written as its digits, and a promised body is waited for', async () => {
  expect((await sent({ json: { id: 2n ** 64n, at: new Date(0) } })).body).toBe(
    '{"id":18446744073709551616,"at":"1970-01-01T00:00:00.000Z"}',
  );
  expect((await sent({ body: Promise.resolve('text') })).body).toBe('text');
});

test('what cannot be sent rightly is refused, and nothing goes out', async () => {
  const server = await origin();
  const spent = Readable.from(['a']);
  await spent.toArray();
  const circle = {};
  circle.self = circle;
  for (const [options, message] of [
    [{ query: Promise.resolve({}) }, 'query must be a plain object'],
    [{ query: new Set(['ab']) }, 'query must be a plain object'],
    [{ query: { page: Number.NaN } }, '"page" is not text'],
    [{ query: { at: new Date('no') } }, '"at" is not text'],
    [{ query: { id: Promise.resolve(1) } }, '"id" is an object'],
    [{ query: circle }, 'nested more than'],
    [{ form: { file: Buffer.from('a') } }, '"file" is an object'],
    [{ form: { a: 1 }, headers: { 'content-type': 'multipart/form-data' } }, 'cannot be multipart'],
    [{ headers: Promise.resolve({}) }, 'headers must be'],
    [{ headers: ['x-a', 'b'] }, 'headers must be'],
    [{ headers: { authorization: Promise.resolve('hunter2') } }, '"authorization" must be text'],
    [{ headers: { 'x-a': () => 'b' } }, '"x-a" must be text'],
    [{ json: { items: [new Map([[1, 2]])] } }, 'at "/items/0" is of the type Map'],
    [{ json: new FormData() }, 'json is of the type FormData'],
    [{ json: { total: 0 / 0 } }, 'is NaN'],
    [{ json: { bytes: new Uint8Array(1) } }, 'Uint8Array'],
    [{ json: circle }, 'cannot be written'],
    [{ body: spent }, 'has been read already'],
  ]) {
    expect(await failure(server.client().delete('/', options))).toMatchObject({
      code: 'invalid_option',
      message: expect.stringContaining(message),
    });
  }
  expect(server.seen).toEqual([]);
});

test.each([
  ['shift_jis', '93fa967b20ff', '日本 \ufffd'],
  ['utf-16le', 'e90000d84100', 'é\ufffdA'],
  ['windows-1252', '8081e9', '€\ufffdé'],
  ['utf-8', 'efbbbfc3a9ff', 'é\ufffd'],
  ['no-such-charset', 'c3a9', 'é'],
])('text() in %s replaces only the bad bytes', async (charset, hex, text) => {
  const { client } = await origin([200, { 'content-type': `text/plain; charset=${charset}` }, Buffer.from(hex, 'hex')]);
  expect(await (await client().get('/')).text()).toBe(text);
});
