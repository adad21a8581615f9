import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { loadOpenApi } from 'gatepack/openapi';
import { expect, onTestFinished, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { apiOf, jsonBody, object, outcome, ref } from '../support/openapi.js';

const [integer, string] = [{ type: 'integer' }, { type: 'string' }];
const apiFor = (schema, schemas) =>
  apiOf({ '/': { post: { requestBody: jsonBody(schema) } } }, { components: { schemas } });

onEveryFramework(({ serve, validateOpenApi }) => {
  async function judgeBy(api, options) {
    const app = await serve([validateOpenApi(api, options)]);
    return (...values) => Promise.all(values.map(async (value) => outcome(await app.post(JSON.stringify(value)))));
  }
  const judge = async (schema, schemas, options) => judgeBy(await apiFor(schema, schemas), options);
  const discriminator = { propertyName: 'type' };
  const kind = (type, field) => object({ type, [field]: integer }, { required: [field] });

  test('a discriminator finds its value within a branch that is a union', async () => {
    const check = await judge(
      { oneOf: [ref('A'), ref('Inner')], discriminator },
      {
        A: kind({ const: 'a' }, 'a'),
        Inner: { oneOf: [kind({ const: 'a' }, 'twin'), kind({ anyOf: [{ const: 'b' }] }, 'b'), ref('C')] },
        C: kind(string, 'c'),
      },
    );
    const valid = [
      { type: 'a', a: 1 },
      { type: 'a', twin: 1 },
      { type: 'b', b: 1 },
      { type: 'C', c: 1 },
    ];
    expect(await check({ a: 1, twin: 1 })).toEqual([200]);
    expect(await check(...valid)).toEqual([200, 200, 200, 200]);
    expect(await check({ type: 'b', b: 'x' }, { type: 'z', a: 1 })).toEqual([
      expect.arrayContaining(['body/b']),
      ['body/type'],
    ]);
  });

  test.each([{}, { readOnly: true }])(
    'with its discriminator %j left out, a body must fit one branch',
    async (flag) => {
      const branch = (name) => ({
        ...kind({ const: name, ...flag }, name),
        ...(flag.readOnly && { required: ['type', name] }),
      });
      const check = await judge(
        { oneOf: [ref('A'), ref('B'), ref('Text')], discriminator },
        { A: branch('a'), B: branch('b'), Text: string },
      );
      const refused = expect.any(Array);
      expect(await check({ a: 1 }, 'text', { a: 1, b: 1 }, { a: 'x' })).toEqual([200, 200, refused, refused]);
    },
  );

  test.each([
    [{ card: 'Card', bank: 'Bank' }, 'card', 'bank'],
    [undefined, 'Card', 'Bank'],
  ])("a union takes the discriminator of its branches' parent, with the mapping %j", async (mapping, card, bank) => {
    const check = await judge(
      { oneOf: [ref('Card'), ref('Bank')] },
      {
        Payment: object({ type: string }, { required: ['type'], discriminator: { ...discriminator, mapping } }),
        Card: { allOf: [ref('Payment'), object({ pan: integer })] },
        Bank: { allOf: [ref('Payment'), object({ iban: string })] },
      },
    );
    expect(await check({ type: card, pan: 1 }, { type: bank, iban: 'a' })).toEqual([200, 200]);
    expect(new Set((await check({ type: card, pan: 'x' }))[0])).toEqual(new Set(['body/pan']));
  });

  test('a map or a list may be given as a reference, to another file too', async () => {
    const folder = mkdtempSync(join(tmpdir(), 'gatepack-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const part = (name) => ({ $ref: `parts.json#/${name}` });
    const schema = {
      properties: { ...part('properties'), colour: { enum: { $ref: 'colours.json' } } },
      required: part('required'),
      allOf: part('all'),
    };
    const post = { requestBody: { content: part('content') }, parameters: part('parameters') };
    for (const [name, value] of Object.entries({
      api: { openapi: '3.0.3', paths: { '/': { post } } },
      parts: {
        content: { 'application/json': { schema } },
        parameters: [{ name: 'n', in: 'query', schema: integer }],
        properties: { id: { readOnly: true }, default: { $ref: 'integer.json' } },
        required: ['id', 'default'],
        all: [{ maxProperties: 2 }],
      },
      integer,
      colours: ['red'],
    }))
      writeFileSync(join(folder, `${name}.json`), JSON.stringify(value));
    const check = await judgeBy(await loadOpenApi(join(folder, 'api.json')));
    expect(await check({ default: 1, colour: 'red' }, { default: 'x' }, {})).toEqual([
      200,
      ['body/default'],
      ['body/default'],
    ]);
    expect(await check({ default: 1, colour: 'x' }, { default: 1, a: 1, b: 1 })).toEqual([['body/colour'], ['body']]);
  });

  test.each([true, false])('a generic list checks the items of each of its uses (with $id: %s)', async (hasIds) => {
    const named = (name, item) => ({
      ...(hasIds && { $id: `https://example.com/${name}` }),
      $defs: { item: { $dynamicAnchor: 'item', ...item } },
    });
    const list = hasIds ? { $ref: 'list' } : ref('List');
    const check = await judge(object({ users: ref('Users'), counts: ref('Counts'), any: ref('List') }), {
      List: { ...named('list'), type: 'array', items: { $dynamicRef: '#item' } },
      Users: { ...named('users', object({ name: string })), ...list },
      Counts: { ...named('counts', integer), ...list },
    });
    expect(await check({ users: [{ name: 'a' }], counts: [1], any: [null] })).toEqual([200]);
    expect(await check({ users: [{ name: 1 }], counts: [{}] })).toEqual([['body/users/0/name', 'body/counts/0']]);
  });

  test.each([
    ['\\A\\d+\\z', '12', 'A12z'],
    ['\\Aa\\Z', 'a', 'a\n'],
    ['^[\\p{L}\\_\\w-.]+\\-$', 'é_.-', '{}-'],
    ['^[[:alpha:][:digit:]]+$', 'a1', ':]'],
    ['^\\p{Alnum}\\P{Digit}\\pL\\p{IsGreek}$', '1aéα', '11éα'],
    ['^\\Qa.b\\E$', 'a.b', 'QaxbE'],
    ['^\\x{e9}\\e$', 'é\x1b', 'ée'],
    ['(?i)^abc$', 'ABC', 'abd'],
    ['^(?P<a>.)(?P=a)$', 'xx', 'xy'],
    ['^a{,2}$', 'aa', 'a{,2}'],
    ['^[^]a]$', 'b', ']'],
    ['^\\\\A\\_{x}[[]$', '\\A_{x}[', '_'],
  ])('the pattern %s keeps its meaning', async (pattern, good, bad) => {
    expect(await (await judge({ ...string, pattern }))(good, bad)).toEqual([200, ['body']]);
  });

  test("readOnly: 'reject' refuses such a property wherever it stands", async () => {
    const id = { ...integer, readOnly: true };
    const user = object({ id: ref('Id') }, { required: ['id'] });
    const either = { anyOf: [{ anyOf: [user] }, object({})] };
    const api = await apiFor(object({ id, list: { items: user }, either }), { Id: id });
    const bodies = [{ list: [{}], either: {} }, { id: 1 }, { list: [{ id: 1 }] }, { either: { id: 1 } }];
    const check = await judgeBy(api, { readOnly: 'reject' });
    expect(await check(...bodies)).toEqual([200, ['body/id'], ['body/list/0/id'], ['body/either/id']]);
    expect(await (await judgeBy(api))(...bodies)).toEqual([200, 200, 200, 200]);
  });

  test('formats adds formats, replaces them, or turns them all off', async () => {
    const parameters = [{ name: 'sku', in: 'query', schema: { ...string, format: 'sku' } }];
    const requestBody = jsonBody(object({ sku: { format: 'sku' }, mail: { format: 'email' } }));
    const api = await apiOf({ '/': { post: { parameters, requestBody } } });
    const under = async (formats) => {
      const { url } = await serve([validateOpenApi(api, { formats })]);
      const headers = { 'content-type': 'application/json' };
      const answer = await fetch(new URL('/?sku=x', url), { method: 'POST', headers, body: '{"sku":"x","mail":"x"}' });
      return outcome({ status: answer.status, json: await answer.json() });
    };
    expect(await under({ sku: /^\d+$/, email: () => true })).toEqual(['query/sku', 'body/sku']);
    expect([await under(false), await under(undefined)]).toEqual([200, ['body/mail']]);
  });
});

test.each([
  [{ pattern: '^\\h+$' }, '\\h'],
  [{ pattern: '[a-z&&[^b]]' }, 'a class within a class'],
  [{ pattern: '\\p{InGreek}' }, '\\p{InGreek}'],
  [{ pattern: '[\\A]' }, '\\A'],
  [{ pattern: 'a++' }, '++'],
  [{ patternProperties: { '\\Ga': {} } }, '\\G'],
])('%j loads, and is refused by name', async (schema, name) => {
  const api = await apiFor(ref('Bad'), { Bad: schema });
  expect(() => api.compile()).toThrow('Bad/pattern');
  expect(() => api.compile()).toThrow(`it uses ${name}`);
});

test('a list whose file is missing loads, and is refused by its place', async () => {
  const api = await apiFor(ref('Bad'), { Bad: { enum: { $ref: 'no-such-file.json' } } });
  expect(() => api.compile()).toThrow(/Bad\/enum.*points at nothing/);
});
