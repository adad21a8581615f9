import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from 'node:zlib';
import express from 'express';
import multer from 'multer';
import { expect, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { verdict } from '../support/http.js';

const value = { name: 'Zoë', price: '5 €' };
const text = JSON.stringify(value);
const utf16le = (source) => Buffer.from(source, 'utf16le');
const typed = (type) => ({ 'content-type': type });
const charset = (name) => typed(`application/json; charset=${name}`);
const coded = (coding) => ({ 'content-encoding': coding });
const bytes = (latin1) => Buffer.from(latin1, 'latin1');

onEveryFramework(({ serve, step, native, jsonParser, validateInput, getRawBody }) => {
  test('a body as people send it gives the same value as a clean one', async () => {
    const app = await serve([validateInput()]);
    const whole = Buffer.from(text);
    for (const [body, headers] of [
      [text, {}],
      [[whole.subarray(0, 12), whole.subarray(12)], {}],
      [text, typed('Application/JSON ;; Charset = "UTF-8" ; v')],
      [text, typed('application/json; note="; charset=nope"; charset=')],
      [text, charset('utf8')],
      [`\ufeff${text}`, {}],
      [`\ufeff${text}`, charset('iso-8859-1')],
      [utf16le(`\ufeff${text}`), {}],
      [utf16le(`\ufeff${text}`).swap16(), charset('utf-8')],
      [utf16le(text), charset('utf-16')],
      [utf16le(text).swap16(), charset('UTF-16')],
      [utf16le(text).swap16(), charset('utf-16be')],
      [bytes(text.replace('€', '\x80')), charset('windows-1252')],
      [bytes(text.replace('€', '\x80')), charset('ISO-8859-1')],
      [bytes(text.replace('€', '\xa4')), charset('iso-8859-15')],
      [gzipSync(text), coded('GZIP')],
      [gzipSync(text), coded('x-gzip')],
      [deflateSync(text), coded('deflate')],
      [deflateRawSync(text), coded('deflate')],
      [brotliCompressSync(text), coded('br')],
      [brotliCompressSync(gzipSync(text)), coded('gzip, br')],
      [text, coded('identity')],
    ]) {
      expect((await app.post(body, headers)).json, JSON.stringify(headers)).toEqual({ body: value });
    }
    expect((await app.post(bytes('"\xa2\xe3"'), charset('gbk'))).json.body).toBe('€');
    expect((await app.post(bytes('"\x93\xfa\x96\x7b"'), charset('Shift_JIS'))).json.body).toBe('日本');
  });

  test('a type, charset or coding that is not accepted is a 415', async () => {
    const app = await serve([validateInput()]);
    for (const [headers, code] of [
      [typed(undefined), 'content_type_missing'],
      [typed('text/plain'), 'unsupported_content_type'],
      [typed('application/jsonp'), 'unsupported_content_type'],
      [typed('text/plain; application/json'), 'unsupported_content_type'],
      [typed('application/json, text/plain'), 'unsupported_content_type'],
      [typed('application/vnd.api+json'), 'unsupported_content_type'],
      [charset('utf-7'), 'unsupported_charset'],
      [charset('utf-8; charset=utf-16'), 'unsupported_charset'],
      [coded('compress'), 'unsupported_content_encoding'],
      [coded('gzip, gzip, gzip'), 'unsupported_content_encoding'],
    ]) {
      expect(verdict(await app.post('{}', headers))).toEqual([415, code]);
      expect(verdict(await app.post(['{', '}'], headers))).toEqual([415, code]);
    }
  });

  test('any method that carries a body is checked', async () => {
    const app = await serve([validateInput()]);
    for (const method of ['GET', 'DELETE', 'PUT', 'PATCH', 'OPTIONS']) {
      expect((await app.send({ method, body: '{', headers: typed('application/json') })).status).toBe(400);
    }
  });

  test('patterns allow types; JSON ones are parsed, and the others arrive as bytes under the same limit', async () => {
    const allowedContentTypes = ['application/*+json', 'TEXT/*'];
    const app = await serve([validateInput({ allowedContentTypes, maxBodyBytes: 4 })]);
    expect((await app.post('[1]', typed('application/merge-patch+json'))).json.body).toEqual([1]);
    expect((await app.post(bytes('\xff,'), typed('text/csv'))).json.body).toEqual({ type: 'Buffer', data: [255, 44] });
    expect((await app.post('a,b,c', typed('text/csv'))).status).toBe(413);
    expect((await app.post('[1]')).status).toBe(415);
  });

  test('validateJson: false leaves JSON as bytes', async () => {
    const app = await serve([validateInput({ validateJson: false })]);
    expect((await app.post('{')).json.body).toEqual({ type: 'Buffer', data: [123] });
  });

  test('an upload stream can be left for multer', async () => {
    const check = validateInput({ streamContentTypes: ['multipart/form-data'], maxBodyBytes: 1000 });
    const app = await serve([check, native(multer().single('file'))], ({ req }) => ({
      file: req.file.buffer.toString(),
    }));
    const upload = (content) => {
      const body = new FormData();
      body.set('file', new Blob([content]), 'a.txt');
      return fetch(app.url, { method: 'POST', body });
    };
    expect(await (await upload('hello')).json()).toEqual({ file: 'hello' });
    expect((await upload('x'.repeat(1000))).status).toBe(413);
  });

  test('malformed JSON is a 400 with its line and column, and no echo of the body', async () => {
    const answer = await (await serve([validateInput()])).post('{\r\n  "password": "hunter2",\n  "😀": oops\n}');
    expect(answer).toMatchObject({ status: 400, json: { code: 'invalid_json', line: 3, column: 8 } });
    expect(answer.json.detail).toBe('The JSON is not valid at line 3, column 8: expected a value, found "o".');
  });

  test('what would be misread is a 400 that names the cause and the place', async () => {
    const app = await serve([validateInput({ maxDepth: 3 })]);
    for (const [body, headers, problem] of [
      [bytes('{\n"a":"caf\xe9"}'), {}, { code: 'invalid_encoding', line: 2, column: 9 }],
      [bytes(`"${'a'.repeat(9000)}\xff"`), {}, { code: 'invalid_encoding', line: 1, column: 9002 }],
      [bytes('"\xe9"'), charset('us-ascii'), { code: 'invalid_encoding', column: 2 }],
      [bytes('"\xdb"'), charset('windows-874'), { code: 'invalid_encoding', column: 2 }],
      [bytes('"\x81"'), charset('windows-1252'), { code: 'invalid_encoding', column: 2 }],
      [utf16le('"\ud800"'), charset('utf-16le'), { code: 'invalid_encoding', column: 2 }],
      [bytes('1\x002'), charset('utf-16le'), { code: 'invalid_encoding', column: 2 }],
      ['{"id":1234567890123456789}', {}, { code: 'unsafe_number', pointer: '/id', column: 7 }],
      ['[0,-9007199254740993.0]', {}, { code: 'unsafe_number', pointer: '/1' }],
      ['[1e999]', {}, { code: 'unsafe_number', pointer: '/0' }],
      ['{"a":{"__proto__":{}}}', {}, { code: 'forbidden_key', pointer: '/a/__proto__' }],
      ['{"\\u005f_pr\\u006Fto__":1}', {}, { code: 'forbidden_key', column: 2 }],
      ['[[[[]]]]', {}, { code: 'nesting_too_deep', column: 4 }],
      [gzipSync('[1]').subarray(0, -4), coded('gzip'), { code: 'invalid_compression' }],
      [Buffer.concat([deflateSync('1'), bytes('2')]), coded('deflate'), { code: 'invalid_compression' }],
      ['{}', coded('br'), { code: 'invalid_compression' }],
    ]) {
      expect((await app.post(body, headers)).json).toMatchObject({ status: 400, ...problem });
    }
    const fine = '[[[9007199254740992, 1e300, 100000000000000000000000, "1234567890123456789", "__proto__"]]]';
    expect((await app.post(fine)).json.body).toEqual(JSON.parse(fine));
  });

  test('large integers can be rounded, or left to a parser', async () => {
    const body = '{"id":1234567890123456789}';
    const rounding = await serve([validateInput({ unsafeIntegers: 'round' })]);
    expect((await rounding.post(body)).text).toBe('{"body":{"id":1234567890123456800}}');
    const parse = (source) => JSON.parse(source.replace(/\d{16,}/g, '"$&"'));
    const parsing = await serve([validateInput({ parse }), validateInput()]);
    expect((await parsing.post(body)).json.body).toEqual({ id: '1234567890123456789' });
    expect(verdict(await parsing.post('{"__proto__":1}'))).toEqual([400, 'forbidden_key']);
  });

  test('an empty body is absent, whatever its type, and a scalar is JSON', async () => {
    const app = await serve([validateInput()], ({ body }) => ({ type: typeof body, body }));
    for (const [body, headers] of [
      [''],
      [[]],
      ['', typed('text/plain')],
      [[], typed(undefined)],
      [gzipSync(''), coded('gzip')],
    ]) {
      expect((await app.post(body, headers)).json).toEqual({ type: 'undefined' });
    }
    for (const scalar of [0, false, null, '']) expect((await app.post(JSON.stringify(scalar))).json.body).toBe(scalar);
    for (const blank of [' ', '\ufeff']) expect(verdict(await app.post(blank))).toEqual([400, 'invalid_json']);
  });

  test('keepRawBody keeps the bytes that were signed', async () => {
    const hex = ({ request, rawBody }) => [rawBody, getRawBody(request)].map((raw) => raw.toString('hex'));
    for (const before of [[], [validateInput()]]) {
      const app = await serve([...before, validateInput({ keepRawBody: true })], hex);
      expect((await app.post('\ufeff 1')).json).toEqual(['efbbbf2031', 'efbbbf2031']);
      expect((await app.post('')).json).toEqual(['', '']);
    }
  });

  test('a second validateInput applies the tighter of each limit', async () => {
    const loose = validateInput({ unsafeIntegers: 'round' });
    const app = await serve([loose, validateInput({ maxBodyBytes: 40, maxDepth: 1, schema: { type: 'array' } })]);
    expect((await app.post('[1]')).json.body).toEqual([1]);
    expect((await app.post([`[${' '.repeat(40)}]`])).status).toBe(413);
    expect((await app.post(gzipSync(`[${' '.repeat(400)}]`), coded('gzip'))).status).toBe(413);
    expect((await app.post('[[]]')).json.code).toBe('nesting_too_deep');
    expect((await app.post('[1234567890123456789]')).json.code).toBe('unsafe_number');
    expect((await app.post('{}')).status).toBe(422);
  });

  test("behind the framework's parser, it checks what that made", async () => {
    const app = await serve([
      jsonParser(),
      validateInput({ maxBodyBytes: 40, maxDepth: 1, schema: { type: 'array' } }),
    ]);
    expect((await app.post('[1]')).json.body).toEqual([1]);
    expect((await app.post(`["${'a'.repeat(40)}"]`)).status).toBe(413);
    expect((await app.post([`["${'a'.repeat(40)}"]`])).status).toBe(413);
    expect((await app.post('[[]]')).json).toMatchObject({ code: 'nesting_too_deep', pointer: '/0' });
    expect((await app.post('[1234567890123456789]')).json.code).toBe('unsafe_number');
    expect((await app.post('{}')).status).toBe(422);
    expect((await app.post('')).json.errors).toEqual([{ pointer: '', detail: 'is required' }]);
    expect((await app.post('a', typed('text/plain'))).status).toBe(415);
  });

  test("the framework's parser after it leaves the body alone", async () => {
    const app = await serve([validateInput(), jsonParser()]);
    expect((await app.post('[1]')).json.body).toEqual([1]);
  });

  test('a body that another middleware drained is a set-up error, not a hang', async () => {
    const app = await serve([native((req, _res, next) => req.resume().on('end', next)), validateInput()]);
    expect((await app.post('{}')).status).toBe(500);
    expect(app.errors[0].message).toContain('Mount validateInput first');
  });

  test('what multer made, and JSON that a text parser left, are checked too', async () => {
    const check = validateInput({
      streamContentTypes: ['multipart/form-data'],
      schema: { type: 'object', required: ['n'] },
    });
    const copyBody = step(({ request, req }) => Object.assign(request.request ?? {}, { body: req.body }));
    const body = new FormData();
    body.set('x', '1');
    expect(
      (await fetch((await serve([native(multer().none()), copyBody, check])).url, { method: 'POST', body })).status,
    ).toBe(422);
    const app = await serve([native(express.text({ type: '*/*' })), copyBody, check]);
    expect([(await app.post('{"n":1}')).json.body, (await app.post('{')).status]).toEqual([{ n: 1 }, 400]);
  });
});
